//! Which bytes of a multipart body some backend may take for a part's headers. The rest is content to all of them.

#[derive(Default)]
pub struct PartHeads {
    /// The last bytes of what every backend's delimiter starts with, and which of the latest bytes to compare with them.
    delimiter: u128,
    mask: u128,
    /// In lower case.
    latest: u128,
    stage: Stage,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Content,
    DelimiterLine,
    /// Rack reads past a blank line that comes before any header.
    BeforeHeader,
    Headers,
}

impl PartHeads {
    /// `types` are the request's content types, in lower case. The more ways they can be read, the more counts as headers.
    pub fn new(types: impl Iterator<Item = String>) -> Self {
        let types: Vec<_> = types.collect();
        let boundaries =
            types.iter().flat_map(|text| text.match_indices("boundary").filter_map(|(at, _)| text.get(at..)));
        let start = boundaries.filter_map(plain_start).reduce(|one, other| {
            let shared = one.iter().zip(other).take_while(|(a, b)| a == b).count();
            one.get(..shared).unwrap_or_default()
        });
        let mut heads = Self::default();
        for byte in b"--".iter().chain(start.unwrap_or_default()) {
            heads.delimiter = (heads.delimiter << 8) | u128::from(*byte);
            heads.mask = (heads.mask << 8) | 0xff;
        }
        heads
    }

    /// Says whether this byte may be in a part's headers.
    pub fn push(&mut self, byte: u8) -> bool {
        let before = self.stage;
        self.latest = (self.latest << 8) | u128::from(byte.to_ascii_lowercase());
        self.stage = match (before, byte) {
            _ if self.latest & self.mask == self.delimiter => Stage::DelimiterLine,
            (Stage::DelimiterLine, b'\n') => Stage::BeforeHeader,
            (Stage::BeforeHeader, b':') => Stage::Headers,
            (Stage::Headers, _) if self.is_after_blank_line() => Stage::Content,
            _ => before,
        };
        before != Stage::Content
    }

    pub fn is_after_blank_line(&self) -> bool {
        self.latest.to_be_bytes().ends_with(b"\r\n\r\n")
    }
}

/// Of the value in `boundary=..`, as far as no backend would decode or end it. PHP takes whatever follows the next `=`.
fn plain_start(parameter: &str) -> Option<&[u8]> {
    let (name, value) = parameter.split_once('=')?;
    let value = if name.contains('*') { "" } else { value.strip_prefix('"').unwrap_or(value) };
    value.as_bytes().split(|byte| !byte.is_ascii_alphanumeric() && !b"-_=.".contains(byte)).next()
}
