//! As much FHIRPath as it takes to point at an element: names, `[n]`, `first()`,
//! `last()`, `where(path = 'text')`, `extension('url')` and `ofType(T)`.

use regex::Regex;
use std::sync::LazyLock;

use crate::fhir::tree::Node;

static STEP: LazyLock<Regex> = LazyLock::new(|| {
    let forms = [
        r"\.where\(\s*(?<path>[\w.]+)\s*=\s*(?:'(?<text>[^'\\]*)'|(?<literal>[\w.-]+))\s*\)",
        r"\.extension\(\s*'(?<url>[^'\\]*)'\s*\)",
        r"\.ofType\(\s*(?<type>\w+)\s*\)",
        r"\.(?<end>first|last)\(\s*\)",
        r"\.`?(?<name>\w+)`?",
        r"\[(?<index>[0-9]{1,9})\]",
    ];
    #[expect(clippy::expect_used, reason = "a constant, which every test of a path uses")]
    Regex::new(&format!("^(?:{})", forms.join("|"))).expect("a valid pattern")
});

pub(super) struct Path(Vec<Step>);

enum Step {
    Name(String),
    Index(usize),
    Last,
    Where(String, String),
    OfType(String),
}

impl Path {
    /// `None` if it uses more of FHIRPath than this.
    pub(super) fn parse(path: &str) -> Option<Self> {
        let (path, mut steps, mut at) = (format!(".{}", path.trim()), Vec::new(), 0);
        while at < path.len() {
            let found = STEP.captures(path.get(at..)?)?;
            let part = |name| found.name(name).map(|part| part.as_str().to_owned());
            steps.extend(part("name").map(Step::Name));
            steps.extend(part("index").and_then(|index| index.parse().ok()).map(Step::Index));
            steps.extend(
                part("end").map(|end| if end == "last" { Step::Last } else { Step::Index(0) }),
            );
            steps.extend(part("type").map(Step::OfType));
            steps.extend(
                part("path")
                    .zip(part("text").or(part("literal")))
                    .map(|(path, value)| Step::Where(path, value)),
            );
            steps.extend(
                part("url").into_iter().flat_map(|url| {
                    [Step::Name("extension".into()), Step::Where("url".into(), url)]
                }),
            );
            at += found.get_match().len();
        }
        Some(Self(steps))
    }

    /// The name that it ends in, if it ends in one.
    pub(super) fn last_name(&self) -> Option<&str> {
        match self.0.last()? {
            Step::Name(name) => Some(name),
            _ => None,
        }
    }

    pub(super) fn select<'t>(&self, resource: Node<'t>) -> Vec<Node<'t>> {
        select(&self.0, resource)
    }

    /// What holds the elements that it ends in.
    pub(super) fn select_parents<'t>(&self, resource: Node<'t>) -> Vec<Node<'t>> {
        select(self.0.split_last().map_or(&[], |(_, rest)| rest), resource)
    }
}

fn select<'t>(steps: &[Step], resource: Node<'t>) -> Vec<Node<'t>> {
    let is_named = |node: &Node<'_>, name: &str| {
        node.name() == name || node.element().is_some_and(|element| element.stem() == name)
    };
    steps.iter().enumerate().fold(vec![resource], |mut nodes, (at, step)| match step {
        Step::Name(name) if at == 0 && name == resource.type_name() => nodes,
        Step::Name(name) => nodes.iter().flat_map(|node| node.children()).filter(|child| is_named(child, name)).collect(),
        Step::Index(index) => nodes.get(*index).copied().into_iter().collect(),
        Step::Last => nodes.pop().into_iter().collect(),
        Step::Where(path, wanted) => {
            nodes.retain(|node| matches!(node.at_path(path)[..], [only] if only.value().is_some_and(|value| value == *wanted)));
            nodes
        }
        Step::OfType(name) => {
            nodes.retain(|node| node.type_name() == name || node.element().is_some_and(|element| element.type_name == name));
            nodes
        }
    })
}
