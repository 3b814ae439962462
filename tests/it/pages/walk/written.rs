//! The headings and forms that the source has, all of which the walk must reach.

use std::collections::BTreeSet;
use std::path::PathBuf;

use regex_lite::Regex;

use super::walker::{Report, Sent};
use crate::examples::{files_under, root};

/// What the source spells out about a form. A part that is filled in only as the page is made fits any.
#[derive(Debug, Default)]
struct Wanted {
    heading: Option<String>,
    label: Option<String>,
    field: Option<String>,
    kind: Option<String>,
}

impl Wanted {
    fn fits(&self, sent: &Sent) -> bool {
        self.heading.as_ref().is_none_or(|heading| *heading == sent.heading)
            && self.label.as_ref().is_none_or(|label| *label == sent.label)
            && self.field.as_ref().is_none_or(|field| sent.fields.contains(field))
            && self.kind.as_ref().is_none_or(|kind| *kind == sent.kind)
    }
}

const HEADING: &str = "<h1>([^<{]+)</h1>";

/// The first group of each match.
fn find_all(pattern: &str, text: &str) -> Vec<String> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].into()).collect()
}

fn source(path: &str) -> String {
    std::fs::read_to_string(root().join("src/portal").join(path)).unwrap()
}

/// Each button with each field, so that a field that is only sometimes shown counts too.
fn in_template(template: &str) -> Vec<Wanted> {
    let heading = find_all(HEADING, template).pop();
    let forms = find_all(r"(?s)(<form.*?</form>|\{% call .*?\{% endcall)", template);
    assert!(forms.len() >= template.matches("<form").count(), "a form has no end in {template}");
    let each_or_any = |found: Vec<String>| found.into_iter().map(Some).chain([None]);
    let mut wanted = Vec::new();
    for form in forms {
        for label in each_or_any(find_all("<button[^>]*>([^<{]+)</button>", &form)) {
            for field in each_or_any(find_all(r#"<(?:input|select)[^>]* name="(\w+)""#, &form)) {
                wanted.push(Wanted { heading: heading.clone(), label: label.clone(), field, kind: None });
            }
        }
    }
    wanted
}

/// The forms around passwords share a template, and have their words in the code.
fn around_passwords() -> Vec<Wanted> {
    let code = source("pages/form.rs");
    let words = Regex::new(r#"\[\s*"([^"]+)",\s*"[^"]*",\s*"([^"]+)",?\s*\]"#).unwrap();
    let form = |found: regex_lite::Captures| Wanted {
        heading: Some(found[1].into()),
        label: Some(found[2].into()),
        ..Wanted::default()
    };
    let wanted: Vec<_> = words.captures_iter(&code).map(form).collect();
    assert_eq!(wanted.len(), code.matches("Self::new(").count(), "the words of a form in pages/form.rs were not found");
    wanted
}

/// The kinds of form that a file of the account and admin pages handles.
fn kinds_in(path: &str, field: Option<&str>) -> Vec<Wanted> {
    let kinds = find_all(r#""([a-z-]+)" (?:=>|\||if )"#, &source(path));
    assert!(kinds.len() > 5, "the forms in {path} were not found");
    let form = |kind| Wanted { kind: Some(kind), field: field.map(Into::into), ..Wanted::default() };
    kinds.into_iter().map(form).collect()
}

/// Each page with a fixed heading must have its own, or reaching one would count for the other.
fn fixed_headings(templates: &[String]) -> Vec<String> {
    let code = source("pages/heading.rs");
    let mut headings = find_all(r#"=> "([^"]+)""#, &code);
    assert_eq!(headings.len(), code.matches("=>").count(), "a heading in pages/heading.rs was not found");
    headings.extend(templates.iter().flat_map(|template| find_all(HEADING, template)));
    headings.extend(around_passwords().into_iter().filter_map(|form| form.heading));
    assert_eq!(headings.iter().collect::<BTreeSet<_>>().len(), headings.len(), "two pages share one of {headings:?}");
    headings
}

/// A page whose heading varies is known by its title, or else by its first section.
fn other_names(templates: &[String]) -> Vec<String> {
    let varies = |template: &&String| template.contains("<h1") && find_all(HEADING, template).is_empty();
    let name = |template: &String| find_all(r"(?:block title %\}|<h2[^>]*>)([^<{]+)", template).into_iter().next();
    let names: Vec<_> = templates.iter().filter(varies).map(name).collect();
    let unnamed = names.iter().filter(|name| name.is_none()).count();
    assert_eq!(unnamed, 3, "only the pages of message.html, form.html and question.html are found in the code");
    names.into_iter().flatten().collect()
}

/// Refusals share a template and a few headings, and differ in the ways onward that they offer.
fn refusal_links() -> Vec<String> {
    let read = |path: &PathBuf| std::fs::read_to_string(path).unwrap();
    let code: String = files_under(&root().join("src"), "rs").iter().map(read).collect();
    let mut labels = find_all(r#"Remedy::Link\(\s*"([^"]+)""#, &code);
    for path in ["../gateway/refusal_page.rs", "oauth/authorize.rs"] {
        let found = find_all(r#"[ (]\("([A-Z][a-z ]+)", "#, &source(path));
        assert!(!found.is_empty(), "the links in {path} were not found");
        labels.extend(found);
    }
    labels
}

pub fn missed_by(report: &Report) -> Vec<String> {
    let files = files_under(&root().join("src/portal/pages/templates"), "html");
    let templates: Vec<_> = files.iter().map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let forms = (templates.iter().flat_map(|template| in_template(template)))
        .chain(around_passwords())
        .chain(kinds_in("admin/forms.rs", None))
        .chain(kinds_in("admin/questions.rs", Some("confirmed")));
    let unsent = forms.filter(|form| !report.sent.iter().any(|sent| form.fits(sent)));
    let unseen = (fixed_headings(&templates).into_iter().filter(|heading| !report.headings.contains(heading)))
        .chain(other_names(&templates).into_iter().filter(|name| !report.other_names.contains(name)));
    let unoffered = refusal_links().into_iter().filter(|label| !report.refusal_links.contains(label));
    let unoffered = unoffered.map(|label| format!("a refusal that offers {label:?}"));
    unseen.chain(unoffered).chain(unsent.map(|form| format!("{form:?}"))).collect::<BTreeSet<_>>().into_iter().collect()
}
