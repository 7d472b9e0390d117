//! `id convert`.

use crate::convert::{Converter, Direction, Job, convert, decoded};
use crate::fixtures::{KEYRING, SSN, SYSTEMS};
use crate::id::Kind;

fn run(direction: Direction, input: &[u8], block_bytes: usize) -> Result<Vec<u8>, String> {
    let converter = Converter {
        keyring: KEYRING.clone(),
        systems: SYSTEMS.clone(),
        kind: Kind::Patient,
        system: SSN.into(),
        direction,
    };
    let (job, mut output) =
        (Job { converter: &converter, column: Some("ssn"), threads: 1, block_bytes }, Vec::new());
    convert(&job, decoded(input, None).map_err(|error| error.to_string())?, &mut output)
        .map_err(|failure| failure.to_string())?;
    Ok(output)
}

/// The outcome does not depend on where the blocks end, no error holds a number, and a table
/// that is converted, reversed and converted again comes out the same.
pub fn table(data: &[u8]) {
    let [block, input @ ..] = data else { return };
    let (whole, in_pieces) = (
        run(Direction::Issue, input, 1 << 16),
        run(Direction::Issue, input, usize::from(*block) + 1),
    );
    match (whole, in_pieces) {
        (Err(all), Err(first)) => {
            assert_eq!(all.lines().next(), first.lines().next());
            assert!(!all.contains("999751405"));
        }
        (whole, in_pieces) => {
            let output = whole.unwrap();
            assert_eq!(output, in_pieces.unwrap());
            if let Some(back) = run(Direction::Reverse, &output, 1 << 16)
                .ok()
                .filter(|_| !output.contains(&b'{') && !output.contains(&0))
            {
                assert_eq!(run(Direction::Issue, &back, 1 << 16).unwrap(), output);
            }
        }
    }
}
