//! The paper's Figure 6: messages against the rate of events, for one to seven times the notifiers.

use super::Model;

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [&str; 7] =
    ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#000000"];
const POINTS: u32 = 160;
/// The plot's left and top edges, its width and its height.
const PLOT: [f64; 4] = [100.0, 60.0, 510.0, 320.0];

/// A round step, of which five or so reach `top`, and how many do.
fn ticks(top: f64) -> (f64, u32) {
    let unit = 10f64.powf((top / 5.0).log10().floor());
    let step = [1.0, 2.0, 5.0]
        .map(|times| times * unit)
        .into_iter()
        .find(|step| top / step <= 7.0)
        .unwrap_or(10.0 * unit);
    (step, (top / step).ceil() as u32)
}

/// `model` has the arrivals of messages, which are those of events times `subscribers`.
pub(crate) fn svg(model: Model, subscribers: u32) -> String {
    let ([left, top, width, height], fan_out) = (PLOT, f64::from(subscribers));
    let counts = (1..).map_while(|times| model.notifiers.checked_mul(times)).take(COLOURS.len());
    let counts: Vec<u32> = counts.filter(|count| u64::from(*count) <= model.capacity).collect();
    let saturation = f64::from(counts.last().copied().unwrap_or(1)) * model.service_rate;
    let ((x_step, x_ticks), (y_step, y_ticks)) =
        (ticks(saturation.max(model.arrivals) / fan_out), ticks(6.0 + 2.0 * model.capacity as f64));
    let (x_top, y_top) = (x_step * f64::from(x_ticks), y_step * f64::from(y_ticks));
    let (x, y) = (
        |rate: f64| left + width * rate / x_top,
        |messages: f64| top + height * (1.0 - messages / y_top),
    );
    let text = |x: f64, y: f64, anchor, words: String| {
        format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
    };
    let label =
        |number: f64, step: f64| format!("{number:.0$}", (-step.log10().floor()).max(0.0) as usize);

    let title = format!(
        "SIP event messages (6 + 2L): service rate {}, capacity {}, subscribers {subscribers}",
        model.service_rate, model.capacity
    );
    let mut parts = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 440" font-family="sans-serif" font-size="13">"#.to_owned(),
        format!(r#"<title>{title}</title><rect width="760" height="440" fill="white"/>"#),
        text(left, 32.0, "start", title),
        text(left + width / 2.0, top + height + 44.0, "middle", "events per unit of time".into()),
        format!(r#"<g transform="translate(20 {}) rotate(-90)">{}</g>"#, top + height / 2.0, text(0.0, 0.0, "middle", "messages".into())),
    ];
    for messages in (0..=y_ticks).map(|tick| y_step * f64::from(tick)) {
        parts.push(format!(r##"<path d="M{left} {:.1}h{width}" stroke="#ddd"/>"##, y(messages)));
        parts.push(text(left - 8.0, y(messages) + 4.0, "end", label(messages, y_step)));
    }
    parts.extend(
        (0..=x_ticks)
            .map(|tick| x_step * f64::from(tick))
            .map(|rate| text(x(rate), top + height + 20.0, "middle", label(rate, x_step))),
    );
    for ((notifiers, colour), row) in counts.into_iter().zip(COLOURS).zip(0..) {
        let point = |rate: f64| {
            format!(
                "{:.1},{:.1}",
                x(rate),
                y(Model { arrivals: rate * fan_out, notifiers, ..model }.figures().messages())
            )
        };
        let points: Vec<_> =
            (0..=POINTS).map(|at| point(x_top * f64::from(at) / f64::from(POINTS))).collect();
        let legend = top + 10.0 + 22.0 * f64::from(row);
        parts.push(format!(
            r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2"/>"#,
            points.join(" ")
        ));
        parts.push(format!(r#"<path d="M624 {legend}h20" stroke="{colour}" stroke-width="2"/>"#));
        parts.push(text(650.0, legend + 4.0, "start", format!("{notifiers} notifiers")));
    }
    parts.push(format!(
        r#"<circle cx="{:.1}" cy="{:.1}" r="4"/>"#,
        x(model.arrivals / fan_out),
        y(model.figures().messages())
    ));
    parts.push(format!(
        r#"<circle cx="634" cy="234" r="4"/>{}"#,
        text(650.0, 238.0, "start", "as given".into())
    ));
    parts.join("\n") + "\n</svg>\n"
}
