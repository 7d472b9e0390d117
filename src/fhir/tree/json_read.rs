//! Indexes JSON (RFC 8259), keeping where everything stands.
//!
//! It is strict, and refuses a repeated member: the gateway and the next reader must not
//! see two different documents in the same bytes.

use std::collections::HashSet;

use super::{Format, Holds, MAX_NODES, Malformed, Node, Shape, Slot, Span, Tree};

pub(super) fn read(source: &str, nesting: usize) -> Result<Tree<'_>, Malformed> {
    let tree = Tree {
        source,
        format: Format::Json,
        slots: Vec::with_capacity((source.len() / 24).min(1 << 16)),
        names: String::new(),
    };
    let at = if source.starts_with('\u{feff}') { 3 } else { 0 };
    let mut reader = Reader { tree, at, nesting, prints: Vec::with_capacity(64) };
    reader.skip_space();
    if reader.peek() != Some(b'{') {
        return Err(reader.syntax());
    }
    reader.value(Name::default(), reader.at, 0, 0)?;
    reader.skip_space();
    match reader.peek() {
        None => Ok(reader.tree),
        Some(_) => Err(reader.syntax()),
    }
}

struct Reader<'s> {
    tree: Tree<'s>,
    at: usize,
    nesting: usize,
    /// Of the names in the objects that are open. Equal names have equal prints.
    prints: Vec<u32>,
}

#[derive(Clone, Copy, Default)]
struct Name {
    span: Span,
    is_decoded: bool,
}

impl Reader<'_> {
    fn rest(&self) -> &[u8] {
        self.tree.source.as_bytes().get(self.at..).unwrap_or_default()
    }

    fn peek(&self) -> Option<u8> {
        self.tree.source.as_bytes().get(self.at).copied()
    }

    fn syntax(&self) -> Malformed {
        Malformed::Syntax(self.at)
    }

    fn skip(&mut self, wanted: impl Fn(u8) -> bool) -> usize {
        let count = self.rest().iter().take_while(|&&byte| wanted(byte)).count();
        self.at += count;
        count
    }

    #[inline(always)]
    fn skip_space(&mut self) {
        while let Some(b' ' | b'\n' | b'\r' | b'\t') = self.peek() {
            self.at += 1;
            // Indentation, eight bytes at a time.
            while let Some(word) = self.rest().first_chunk() {
                let spaces = (u64::from_le_bytes(*word) ^ each(b' ')).trailing_zeros() as usize / 8;
                self.at += spaces;
                if spaces < 8 {
                    break;
                }
            }
        }
    }

    #[inline(always)]
    fn eat(&mut self, text: &str) -> bool {
        let found = self.rest().starts_with(text.as_bytes());
        self.at += if found { text.len() } else { 0 };
        found
    }

    #[inline(always)]
    fn value(
        &mut self,
        name: Name,
        start: usize,
        parent: u32,
        depth: usize,
    ) -> Result<(), Malformed> {
        let (index, from) = (self.tree.slots.len(), self.at);
        if index >= MAX_NODES {
            return Err(Malformed::Elements);
        }
        self.tree.slots.push(Slot {
            shape: Shape::Null,
            name_is_decoded: name.is_decoded,
            holds: Holds::Text,
            name: name.span,
            start: start as u32,
            value: Span::default(),
            parent,
            after: 0,
            element: None,
            of_type: None,
        });
        let shape = match self.peek() {
            Some(b'{' | b'[') if depth >= self.nesting => {
                return Err(Malformed::Nesting(self.nesting));
            }
            Some(b'{') => self.object(index as u32, depth + 1)?,
            Some(b'[') => self.array(name, index as u32, depth + 1)?,
            Some(b'"') => self.string()?,
            _ if self.eat("null") => Shape::Null,
            _ if self.eat("true") || self.eat("false") => Shape::Literal,
            _ => self.number()?,
        };
        let after = self.tree.slots.len() as u32;
        if let Some(slot) = self.tree.slots.get_mut(index) {
            (slot.shape, slot.value, slot.after) = (shape, Span::new(from, self.at), after);
        }
        Ok(())
    }

    /// Reads `item`s, with commas between them, from an opening bracket to `close`.
    #[inline(always)]
    fn list(
        &mut self,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        self.at += 1;
        self.skip_space();
        if self.eat(close) {
            return Ok(());
        }
        loop {
            item(self)?;
            self.skip_space();
            if self.eat(close) {
                return Ok(());
            }
            if !self.eat(",") {
                return Err(self.syntax());
            }
            self.skip_space();
        }
    }

    #[inline(never)]
    fn object(&mut self, index: u32, depth: usize) -> Result<Shape, Malformed> {
        let (first, mut may_repeat) = (self.prints.len(), false);
        self.list("}", |reader| {
            let start = reader.at;
            let name = reader.name()?;
            let (print, earlier) = (
                print(reader.tree.source.as_bytes(), name.span),
                reader.prints.get(first..).unwrap_or_default(),
            );
            may_repeat =
                may_repeat || name.is_decoded || earlier.len() > 40 || earlier.contains(&print);
            reader.prints.push(print);
            reader.skip_space();
            if !reader.eat(":") {
                return Err(reader.syntax());
            }
            reader.skip_space();
            reader.value(name, start, index, depth)
        })?;
        self.prints.truncate(first);
        if may_repeat {
            self.refuse_repeats(index)?;
        }
        Ok(Shape::Object)
    }

    #[inline(never)]
    fn array(&mut self, name: Name, index: u32, depth: usize) -> Result<Shape, Malformed> {
        self.list("]", |reader| reader.value(name, reader.at, index, depth))?;
        Ok(Shape::Array)
    }

    #[inline(always)]
    fn name(&mut self) -> Result<Name, Malformed> {
        let start = self.at;
        if self.peek() != Some(b'"') {
            return Err(self.syntax());
        }
        if self.string()? == Shape::Text {
            return Ok(Name { span: Span::new(start + 1, self.at - 1), is_decoded: false });
        }
        self.decode_name(start)
    }

    #[cold]
    fn decode_name(&mut self, start: usize) -> Result<Name, Malformed> {
        let quoted = Span::new(start, self.at).of(self.tree.source);
        let decoded: String = serde_json::from_str(quoted).map_err(|_| self.syntax())?;
        let from = self.tree.names.len();
        self.tree.names.push_str(&decoded);
        Ok(Name { span: Span::new(from, self.tree.names.len()), is_decoded: true })
    }

    #[inline(always)]
    fn string(&mut self) -> Result<Shape, Malformed> {
        let mut shape = Shape::Text;
        self.at += 1;
        loop {
            self.at += plain_length(self.rest());
            match self.peek() {
                Some(b'"') => break,
                Some(b'\\') => self.escape()?,
                _ => return Err(self.syntax()),
            }
            shape = Shape::EscapedText;
        }
        self.at += 1;
        Ok(shape)
    }

    #[inline(never)]
    fn escape(&mut self) -> Result<(), Malformed> {
        if let [_, b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] = self.rest() {
            self.at += 2;
            return Ok(());
        }
        match self.code_unit() {
            Some(0xd800..=0xdbff) if matches!(self.code_unit(), Some(0xdc00..=0xdfff)) => Ok(()),
            Some(0xd800..=0xdfff) | None => Err(self.syntax()),
            Some(_) => Ok(()),
        }
    }

    fn code_unit(&mut self) -> Option<u32> {
        let digits = self.rest().strip_prefix(b"\\u")?.first_chunk::<4>()?;
        let unit = digits
            .iter()
            .try_fold(0, |unit, &digit| Some(unit * 16 + char::from(digit).to_digit(16)?))?;
        self.at += 6;
        Some(unit)
    }

    #[inline(never)]
    fn number(&mut self) -> Result<Shape, Malformed> {
        let digits = |reader: &mut Self| reader.skip(|byte| byte.is_ascii_digit()) > 0;
        self.eat("-");
        let mut good = self.eat("0") || digits(self);
        if self.eat(".") {
            good &= digits(self);
        }
        if self.eat("e") || self.eat("E") {
            let _signed = self.eat("+") || self.eat("-");
            good &= digits(self);
        }
        if good { Ok(Shape::Literal) } else { Err(self.syntax()) }
    }

    #[cold]
    fn refuse_repeats(&mut self, at: u32) -> Result<(), Malformed> {
        let after = self.tree.slots.len() as u32;
        if let Some(slot) = self.tree.slots.get_mut(at as usize) {
            slot.after = after;
        }
        let mut names = HashSet::new();
        match (Node { tree: &self.tree, at }).members().find(|member| !names.insert(member.name()))
        {
            Some(member) => Err(Malformed::Repeated(member.slot().start as usize)),
            None => Ok(()),
        }
    }
}

/// A name's length, and its first, middle and last byte.
fn print(source: &[u8], Span { start, end }: Span) -> u32 {
    let name = source.get(start as usize..end as usize).unwrap_or_default();
    let byte = |at: usize| name.get(at).copied().unwrap_or(0);
    u32::from_le_bytes([
        name.len() as u8,
        byte(0),
        byte(name.len() / 2),
        byte(name.len().wrapping_sub(1)),
    ])
}

const fn each(byte: u8) -> u64 {
    u64::from_ne_bytes([byte; 8])
}

pub(super) fn ends_plain(byte: u8) -> bool {
    (byte < b' ') | (byte == b'"') | (byte == b'\\')
}

/// How many bytes come before a quote, a backslash or a control character.
#[inline(always)]
fn plain_length(text: &[u8]) -> usize {
    let mut at = 0;
    while let Some(word) = text.get(at..).and_then(<[u8]>::first_chunk) {
        // Subtraction sets the top bit of each byte that is less. It may also set later ones, but no earlier.
        let word = u64::from_le_bytes(*word);
        let below = |bytes: u64, limit| bytes.wrapping_sub(each(limit)) & !bytes & each(0x80);
        let found = below(word, b' ') | below(word ^ each(b'"'), 1) | below(word ^ each(b'\\'), 1);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
        if at == 96 {
            at += plain_blocks(text.get(at..).unwrap_or_default());
        }
    }
    at + text.iter().skip(at).take_while(|byte| !ends_plain(**byte)).count()
}

/// The same in whole blocks, which the compiler turns into vector instructions. It is for attachments.
#[inline(never)]
fn plain_blocks(text: &[u8]) -> usize {
    let is_plain =
        |block: &&[u8; 64]| !block.iter().fold(false, |any, byte| any | ends_plain(*byte));
    64 * text.as_chunks().0.iter().take_while(is_plain).count()
}
