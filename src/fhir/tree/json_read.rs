//! Indexes JSON (RFC 8259), keeping where everything stands.
//!
//! It is strict, and refuses a repeated member: the gateway and the next reader must not
//! see two different documents in the same bytes.

use std::collections::HashSet;

use super::{Format, MAX_NODES, Malformed, Node, Shape, Slot, Span, Tree};

pub(super) fn read(source: &str, nesting: usize) -> Result<Tree<'_>, Malformed> {
    let tree = Tree {
        source,
        format: Format::Json,
        slots: Vec::with_capacity((source.len() / 32).min(1 << 16)),
        names: String::new(),
    };
    let at = if source.starts_with('\u{feff}') { 3 } else { 0 };
    let mut reader = Reader { tree, at, nesting };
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
        self.rest().first().copied()
    }

    fn syntax(&self) -> Malformed {
        Malformed::Syntax(self.at)
    }

    fn skip(&mut self, wanted: impl Fn(u8) -> bool) -> usize {
        let count = self.rest().iter().take_while(|&&byte| wanted(byte)).count();
        self.at += count;
        count
    }

    fn skip_space(&mut self) {
        self.skip(|byte| matches!(byte, b' ' | b'\n' | b'\r' | b'\t'));
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.rest().starts_with(text.as_bytes());
        self.at += if found { text.len() } else { 0 };
        found
    }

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
        if shape == Shape::Object { self.refuse_repeats(index as u32) } else { Ok(()) }
    }

    /// Reads `item`s, with commas between them, from an opening bracket to `close`.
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

    fn object(&mut self, index: u32, depth: usize) -> Result<Shape, Malformed> {
        self.list("}", |reader| {
            let start = reader.at;
            let name = reader.name()?;
            reader.skip_space();
            if !reader.eat(":") {
                return Err(reader.syntax());
            }
            reader.skip_space();
            reader.value(name, start, index, depth)
        })?;
        Ok(Shape::Object)
    }

    fn array(&mut self, name: Name, index: u32, depth: usize) -> Result<Shape, Malformed> {
        self.list("]", |reader| reader.value(name, reader.at, index, depth))?;
        Ok(Shape::Array)
    }

    fn name(&mut self) -> Result<Name, Malformed> {
        let start = self.at;
        if self.peek() != Some(b'"') {
            return Err(self.syntax());
        }
        if self.string()? == Shape::Text {
            return Ok(Name { span: Span::new(start + 1, self.at - 1), is_decoded: false });
        }
        let quoted = Span::new(start, self.at).of(self.tree.source);
        let decoded: String = serde_json::from_str(quoted).map_err(|_| self.syntax())?;
        let from = self.tree.names.len();
        self.tree.names.push_str(&decoded);
        Ok(Name { span: Span::new(from, self.tree.names.len()), is_decoded: true })
    }

    fn string(&mut self) -> Result<Shape, Malformed> {
        let mut shape = Shape::Text;
        self.at += 1;
        loop {
            self.skip(|byte| byte >= b' ' && byte != b'"' && byte != b'\\');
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

    fn refuse_repeats(&self, at: u32) -> Result<(), Malformed> {
        const FEW: usize = 24;
        let object = Node { tree: &self.tree, at };
        let mut many = HashSet::new();
        for (count, member) in object.members().enumerate() {
            let name = member.name();
            let among_first =
                object.members().take(count.min(FEW)).any(|earlier| earlier.name() == name);
            if among_first || (count >= FEW && !many.insert(name)) {
                return Err(Malformed::Repeated(member.slot().start as usize));
            }
        }
        Ok(())
    }
}
