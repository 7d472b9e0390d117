//! A search under a grant of the whole record: the repository's own pages, rewritten.
//! A long one streams, and breaks off if a later part cannot cross.

use futures_util::{StreamExt, stream};
use tracing::Instrument;

use super::compose::compose;
use super::exchange::Exchange;
use super::windows::Windows;
use crate::fhir::bundle::{self, Joiner, Window};
use crate::fhir::label::is_restricted;
use crate::fhir::media::Format;
use crate::fhir::request::{Search, Shape};
use crate::fhir::rewrite::{Fate, repository_warning};
use crate::fhir::schema;
use crate::fhir::tree::{Edits, Node, Tree, XML_DECLARATION};
use crate::gateway::format::{fhir_stream, fhir_text};
use crate::gateway::forward::Forward;
use crate::gateway::refusal::Refusal;
use crate::gateway::step::{Next, Outcome};
use crate::net::body::Body;
use crate::net::trace::Trace;
use crate::protocol::page::Cursor;

struct Relay<N> {
    exchange: Exchange<N>,
    /// What the client wants.
    format: Format,
    searched: Option<&'static str>,
    windows: Windows,
    joiner: Joiner,
    /// Then the repository's total counts, or may count, what does not cross.
    hides_total: bool,
    has_total: bool,
}

pub(super) async fn relay<N: Next<Forward>>(exchange: Exchange<N>, search: &Search) -> Outcome {
    let granted = exchange.granted.clone();
    let parsed = granted.parsed();
    let own = match parsed.request.shape {
        Shape::Count => Some(("_summary", "count".into())),
        _ => search.count.map(|count| ("_count", count.to_string())),
    };
    let first = || search.url(&exchange.granted.names(), own.as_slice());
    let (path, format) = (
        parsed.routed.cursor().map_or_else(first, |cursor| cursor.url.clone()),
        parsed.routed.wants.format(),
    );
    let mut windows = exchange.search(path).await?;
    let first = windows.next().await?.ok_or_else(|| Refusal::bad_upstream("it is empty"))?;
    let mut relay = Relay {
        exchange,
        format,
        searched: search.type_name(),
        windows,
        joiner: Joiner::default(),
        has_total: false,
        hides_total: parsed.routed.cursor().is_some_and(|cursor| cursor.hides_total),
    };

    let Some((first, is_whole)) = relay.rewrite(first).await? else {
        return compose(relay.exchange, search, relay.has_total).await;
    };
    if is_whole {
        return Ok(fhir_text(first));
    }
    let (span, trace) = (tracing::Span::current(), Trace::current());
    let rest = stream::try_unfold(relay, move |mut relay| {
        let next = async move {
            let next = relay
                .next()
                .await
                .inspect_err(|cause| tracing::warn!(%cause, "broke off an answer"))?;
            Ok::<_, Refusal>(next.map(|(text, _)| (text, relay)))
        };
        trace.clone().around(next).instrument(span.clone())
    });

    Ok(fhir_stream(format, Body::from_stream(stream::iter([Ok(first)]).chain(rest))))
}

impl<N: Next<Forward>> Relay<N> {
    /// The next part of the answer, and whether it is the last.
    async fn next(&mut self) -> Result<Option<(String, bool)>, Refusal> {
        let Some(window) = self.windows.next().await? else { return Ok(None) };
        self.rewrite(window).await
    }

    /// Whether the pages that begin with this window would tell of something restricted.
    async fn would_tell(&mut self, bundle: Node<'_>, is_whole: bool) -> Result<bool, Refusal> {
        let crossing = &self.exchange.crossing;
        let is_hidden = |resource: Node<'_>| is_restricted(resource) && !crossing.admits(resource);
        if bundle.at_path("entry.resource").into_iter().any(is_hidden) {
            return Ok(true);
        }
        if (is_whole && bundle::link(bundle, "next").is_none())
            || self.exchange.granted.parsed().routed.cursor().is_some()
        {
            return Ok(false);
        }
        let is_hidden = self.exchange.hides_restricted(self.searched).await?;
        self.hides_total |= is_hidden.is_none();
        Ok(is_hidden == Some(true))
    }

    /// `None` for a first window, if the gateway must make the pages itself.
    async fn rewrite(&mut self, window: Window) -> Result<Option<(String, bool)>, Refusal> {
        let (is_whole, nesting) =
            (window.is_first && window.is_last, self.exchange.limits().nesting);
        let window = if is_whole { window } else { window.into_json(nesting)? };
        let had_type = self.windows.has_named_its_type;
        let tree = self.windows.parse(&window, &mut self.exchange.crossing)?;
        let (bundle, mut edits) = (tree.root(), Edits::default());
        self.has_total |= bundle.child("total").is_some();
        if window.is_first && self.would_tell(bundle, is_whole).await? {
            return Ok(None);
        }
        let mut crossing = Vec::new();
        for (entry, fate) in self.exchange.crossing.screen(bundle, self.searched) {
            match fate {
                Fate::Crosses { is_match } => crossing.push((entry, is_match)),
                Fate::Warning => edits.replace(entry, repository_warning()),
                Fate::Withheld { is_match } => {
                    self.hides_total |= is_match;
                    edits.remove(entry);
                }
            }
        }
        let survey = self.exchange.crossing.survey(crossing.iter().map(|(entry, _)| *entry));
        self.exchange.translate(&survey).await?;
        self.exchange.clear(&Vec::from_iter(crossing.iter().map(|(entry, _)| *entry))).await?;

        let (rewriter, shape) = (
            self.exchange.crossing.rewriter(&survey),
            &self.exchange.granted.parsed().request.shape,
        );
        for (entry, is_match) in crossing {
            rewriter.rewrite_result(entry, is_match, shape, &mut edits);
        }
        for part in bundle.children() {
            match part.name() {
                "entry" | "link" if *shape == Shape::Count => edits.remove(part),
                "entry" => {}
                "link" => self.relink(part, &mut edits)?,
                "total" if self.hides_total => edits.remove(part),
                _ => rewriter.rewrite(part, &mut edits),
            }
        }
        if is_whole {
            return Ok(Some((tree.write(&edits), true)));
        }
        if self.format == Format::Xml {
            let opening = if window.is_first {
                format!("{XML_DECLARATION}<Bundle xmlns=\"http://hl7.org/fhir\">")
            } else {
                String::new()
            };
            let content = Tree::parse_as(
                tree.write(&edits).as_bytes(),
                nesting + 4,
                schema::resource("Bundle"),
            )?
            .to_xml_content()?;
            return Ok(Some((
                opening + &content + if window.is_last { "</Bundle>" } else { "" },
                window.is_last,
            )));
        }
        // Each window of XML names the type again.
        let is_new = |part: &Node<'_>| part.name() != "resourceType" || !had_type;
        bundle.children().filter(is_new).for_each(|part| self.joiner.push(part, &edits));
        Ok(Some((
            if window.is_last { self.joiner.finish() } else { self.joiner.take() },
            window.is_last,
        )))
    }

    fn relink(&self, link: Node<'_>, edits: &mut Edits) -> Result<(), Refusal> {
        let (relation, theirs) =
            (link.text("relation").unwrap_or_default(), link.text("url").unwrap_or_default());
        let seal = |url| {
            self.exchange.page_link(Cursor { url, skip: None, hides_total: self.hides_total })
        };
        let ours = match &*relation {
            "self" => Some(self.exchange.granted.parsed().routed.self_link(&self.exchange.gateway)),
            "next" => Some(seal(self.windows.follow_next(&theirs, &self.exchange.crossing)?)?),
            "first" | "previous" | "prev" | "last" => {
                self.windows.follow(&theirs, &self.exchange.crossing).map(seal).transpose()?
            }
            _ => None,
        };
        match ours {
            Some(url) => edits.replace(link, serde_json::json!({"relation": relation, "url": url})),
            None => edits.remove(link),
        }
        Ok(())
    }
}
