//! libyaml's events. serde_yaml has the same parser, but gives an anchor that is defined twice the
//! wrong value, and keeps lines and the spelling of scalars to itself.

#![allow(unsafe_code)]

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::slice;

use super::typed::Problem;

pub(super) enum Kind {
    Document,
    Alias(String),
    Scalar {
        text: String,
        plain: bool,
    },
    List,
    Map,
    /// Of a list or a map.
    End,
}

pub(super) struct Event {
    pub(super) line: usize,
    pub(super) anchor: Option<String>,
    pub(super) tag: Option<String>,
    pub(super) kind: Kind,
}

/// Boxed, since the parser points to itself.
pub(super) struct Parser<'a>(Box<MaybeUninit<unsafe_libyaml::yaml_parser_t>>, &'a str);

/// # Safety
/// `text` is null, or ends in a zero.
unsafe fn string<T>(text: *const T) -> Option<String> {
    // SAFETY: as the caller promises.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text.cast()) }.to_string_lossy().into())
}

impl<'a> Parser<'a> {
    pub(super) fn new(text: &'a str) -> Parser<'a> {
        let mut parser = Box::new(MaybeUninit::uninit());
        // SAFETY: the first call fills the parser in, and the text outlives it.
        unsafe {
            assert!(unsafe_libyaml::yaml_parser_initialize(parser.as_mut_ptr()).ok);
            unsafe_libyaml::yaml_parser_set_encoding(
                parser.as_mut_ptr(),
                unsafe_libyaml::YAML_UTF8_ENCODING,
            );
            unsafe_libyaml::yaml_parser_set_input_string(
                parser.as_mut_ptr(),
                text.as_ptr(),
                text.len() as u64,
            );
        }
        Parser(parser, text)
    }

    fn problem(&self) -> Problem {
        // SAFETY: `new` filled the parser in, and its messages are null or static strings.
        let (parser, why, context) = unsafe {
            let parser = self.0.assume_init_ref();
            (parser, string(parser.problem).unwrap_or_default(), string(parser.context))
        };
        let before = self.1.bytes().take(parser.problem_offset as usize);
        let line =
            before.filter(|byte| *byte == b'\n').count().max(parser.problem_mark.line as usize);
        let context =
            context.map(|it| format!(", {it} from line {}", parser.context_mark.line + 1));
        Problem::at(line + 1, why + &context.unwrap_or_default())
    }

    /// The next event, or nothing at the end.
    pub(super) fn next(&mut self) -> Result<Option<Event>, Problem> {
        let mut room = MaybeUninit::uninit();
        // SAFETY: `new` filled the parser in, and the event is written before it is read.
        if unsafe { unsafe_libyaml::yaml_parser_parse(self.0.as_mut_ptr(), room.as_mut_ptr()) }.fail
        {
            return Err(self.problem());
        }
        // SAFETY: the type says which part of the union is set, and all of it is copied before
        // the event is freed.
        unsafe {
            let raw = room.assume_init_mut();
            let (data, line, kind) = (&raw.data, raw.start_mark.line as usize + 1, raw.type_);
            let node = |kind: Kind, anchor: *mut u8, tag: *mut u8| {
                Some(Event { line, anchor: string(anchor), tag: string(tag), kind })
            };
            let bare = |kind: Kind| Some(Event { line, anchor: None, tag: None, kind });
            let event = match kind {
                unsafe_libyaml::YAML_DOCUMENT_START_EVENT => bare(Kind::Document),
                unsafe_libyaml::YAML_ALIAS_EVENT => {
                    bare(Kind::Alias(string(data.alias.anchor).unwrap_or_default()))
                }
                unsafe_libyaml::YAML_SCALAR_EVENT => {
                    let bytes =
                        slice::from_raw_parts(data.scalar.value, data.scalar.length as usize);
                    let plain = data.scalar.style == unsafe_libyaml::YAML_PLAIN_SCALAR_STYLE;
                    let text = String::from_utf8_lossy(bytes).into();
                    node(Kind::Scalar { text, plain }, data.scalar.anchor, data.scalar.tag)
                }
                unsafe_libyaml::YAML_SEQUENCE_START_EVENT => {
                    node(Kind::List, data.sequence_start.anchor, data.sequence_start.tag)
                }
                unsafe_libyaml::YAML_MAPPING_START_EVENT => {
                    node(Kind::Map, data.mapping_start.anchor, data.mapping_start.tag)
                }
                unsafe_libyaml::YAML_SEQUENCE_END_EVENT
                | unsafe_libyaml::YAML_MAPPING_END_EVENT => bare(Kind::End),
                _ => None,
            };
            unsafe_libyaml::yaml_event_delete(raw);
            if event.is_some() || kind == unsafe_libyaml::YAML_STREAM_END_EVENT {
                Ok(event)
            } else {
                self.next()
            }
        }
    }
}

impl Drop for Parser<'_> {
    fn drop(&mut self) {
        // SAFETY: `new` filled the parser in, and nothing uses it after this.
        unsafe { unsafe_libyaml::yaml_parser_delete(self.0.as_mut_ptr()) }
    }
}
