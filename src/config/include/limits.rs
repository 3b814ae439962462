//! What one included file may use of what all files share. It is checked before any of its routes is built.

use toml::de::DeTable;

use crate::config::parser::Diagnostic;
use crate::policy::{MAX_ROUTES, PathRegex};

pub const MAX_OWN_ROUTES: usize = MAX_ROUTES / 4;
const MAX_REGEX_MIB: usize = 32;

pub(super) fn check(file: &DeTable<'_>) -> Result<(), Diagnostic> {
    let Some(routes) = file.get("routes").and_then(|routes| routes.get_ref().as_array()) else { return Ok(()) };
    if routes.len() > MAX_OWN_ROUTES {
        let cause =
            format!("there are {} routes, and an included file can have {MAX_OWN_ROUTES} at most", routes.len());
        return Err(Diagnostic::new("routes", cause, "join routes with a wildcard host or a {parameter}"));
    }
    let mut memory = 0;
    for (at, route) in routes.iter().enumerate() {
        for key in ["path_regex", "except_path_regex"] {
            let Some(text) = route.get_ref().get(key).and_then(|value| value.get_ref().as_str()) else { continue };
            // Reading the routes stops at an invalid one, and says what is wrong with it.
            let Some(more) = PathRegex::memory_for(text) else { return Ok(()) };
            memory += more;
            if memory > MAX_REGEX_MIB << 20 {
                let cause = format!(
                    "with this one, the file's regular expressions need over {MAX_REGEX_MIB} MiB of memory, which is \
                     the most for an included file"
                );
                let fix =
                    "use `path` where it will do, `+` in place of a large count such as {500}, and (?:...) for groups";
                return Err(Diagnostic::new(format!("routes[{at}].{key}"), cause, fix));
            }
        }
    }
    Ok(())
}
