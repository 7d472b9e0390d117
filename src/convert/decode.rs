//! Character encodings.
//!
//! UTF-16 becomes UTF-8. Anything else passes as bytes: quotes, separators and line ends are
//! the same in UTF-8 and in every Windows code page, so which one it is need not be guessed.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::io::{self, Cursor, Read};

/// `stated` is an encoding that the user gave, from which the text is turned into UTF-8.
pub(crate) fn decoded<'r>(
    mut input: impl Read + 'r,
    stated: Option<&'static Encoding>,
) -> io::Result<Box<dyn Read + 'r>> {
    let mut start = Vec::new();
    input.by_ref().take(64).read_to_end(&mut start)?;
    let zeros = |from| start.iter().skip(from).step_by(2).filter(|&&byte| byte == 0).count();
    let is_workbook = start.starts_with(b"PK\x03\x04") || start.starts_with(b"\xd0\xcf\x11\xe0");
    let refusal = match start.as_slice() {
        _ if is_workbook => Some("it is a workbook or an archive; save it as CSV"),
        [0x1f, 0x8b, ..] => Some("it is compressed; pipe it through gunzip"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            Some("it is UTF-32, or not text; save it as UTF-8")
        }
        _ => None,
    };
    if let Some(refusal) = refusal {
        return Err(io::Error::new(io::ErrorKind::InvalidData, refusal));
    }
    let encoding = match (Encoding::for_bom(&start), zeros(0), zeros(1)) {
        (Some((marked, _)), ..) => Some(marked),
        // A stray NUL is no sign of UTF-16.
        (None, even, odd) if 8 * even.max(odd) <= start.len() => stated,
        (None, even, odd) => Some(if odd > even { UTF_16LE } else { UTF_16BE }),
    };
    let input = Cursor::new(start).chain(input);
    Ok(match encoding.filter(|encoding| *encoding != encoding_rs::UTF_8) {
        Some(encoding) => {
            // A mark is kept, since it is how a spreadsheet knows UTF-8.
            let mark = if Encoding::for_bom(input.get_ref().0.get_ref()).is_some() {
                "\u{feff}"
            } else {
                ""
            };
            Box::new(
                mark.as_bytes().chain(
                    DecodeReaderBytesBuilder::new()
                        .encoding(Some(encoding))
                        .strip_bom(true)
                        .build(input),
                ),
            )
        }
        None => Box::new(input),
    })
}
