//! A server's log, on standard error.

use std::fmt;
use std::io::IsTerminal;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::field::RecordFields;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, FormattedFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::config::{LogFormat, LogLevel};

/// Logs our own events only. Those of the HTTP libraries would show URLs, and so IDs.
pub(super) fn start(level: LogLevel, format: Option<LogFormat>) {
    let level = match level {
        LogLevel::Off => LevelFilter::OFF,
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    let lines =
        match format.map_or(std::io::stderr().is_terminal(), |format| format == LogFormat::Text) {
            true => lines.with_target(false).boxed(),
            false => lines.fmt_fields(Json).event_format(Json).boxed(),
        };
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("crossward", level))
        .init();
}

/// One flat object to a line. The library's own format nests a span's fields, and parses them again for each event.
struct Json;

/// Writes each field as a further member.
struct Members<'w>(Writer<'w>, fmt::Result);

impl Members<'_> {
    fn add(&mut self, field: &Field, value: impl serde::Serialize) {
        let value = serde_json::to_string(&value).unwrap_or_default();
        self.1 = self.1.and(
            [",\"", field.name(), "\":", &value].iter().try_for_each(|part| self.0.write_str(part)),
        );
    }
}

impl Visit for Members<'_> {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, format_args!("{value:?}"));
    }
}

impl<'w> FormatFields<'w> for Json {
    fn format_fields<R: RecordFields>(&self, writer: Writer<'w>, fields: R) -> fmt::Result {
        let mut members = Members(writer, Ok(()));
        fields.record(&mut members);
        members.1
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> FormatEvent<S, Json> for Json {
    fn format_event(
        &self,
        context: &FmtContext<'_, S, Json>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        write!(
            writer,
            r#"{{"time":"{:.6}","level":"{}""#,
            jiff::Timestamp::now(),
            event.metadata().level()
        )?;
        for span in context.event_scope().into_iter().flatten() {
            writer.write_str(
                span.extensions().get::<FormattedFields<Json>>().map_or("", |fields| fields),
            )?;
        }
        context.format_fields(writer.by_ref(), event)?;
        writer.write_str("}\n")
    }
}
