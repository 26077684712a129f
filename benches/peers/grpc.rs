//! Just enough HTTP/2 to make many unary gRPC calls of one method over one connection.
//!
//! The load generator shares its cores with the server, so a heavy client would count against
//! the server. This one writes all waiting calls at once and decodes no headers: a call that
//! ends without a response message has failed.

use std::collections::{HashMap, VecDeque};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use crate::Result;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const FIRST_WINDOW: u32 = 65535;
const LARGEST_WINDOW: u32 = (1 << 31) - 1;
/// HPACK: a field by its index, a literal field that joins the table, and the newest such entry.
const INDEXED: u8 = 0x80;
const NEW_ENTRY: u8 = 0x40;
const NEWEST_ENTRY: u8 = 62;
const REPLY_LIMIT: Duration = Duration::from_secs(20);

struct Call {
    started: Instant,
    answered: bool,
}

pub(crate) struct Channel {
    reader: BufReader<TcpStream>,
    out: Vec<u8>,
    /// The header block of the next call, and of all after the first.
    headers: Vec<u8>,
    indexed_headers: Vec<u8>,
    /// Messages that wait for room in the server's window.
    queue: VecDeque<(Instant, Vec<u8>)>,
    window: usize,
    next_stream: u32,
    calls: HashMap<u32, Call>,
}

fn push_frame(out: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
    out.extend(&(payload.len() as u32).to_be_bytes()[1..]);
    out.extend([kind, flags]);
    out.extend(stream.to_be_bytes());
    out.extend(payload);
}

impl Channel {
    pub(crate) fn open(port: u16, method: &str) -> Result<Channel> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(REPLY_LIMIT))?;
        stream.set_write_timeout(Some(REPLY_LIMIT))?;
        let mut out = PREFACE.to_vec();
        push_frame(&mut out, SETTINGS, 0, 0, &[]);
        // More than a run's responses, so it never needs renewing.
        push_frame(&mut out, WINDOW_UPDATE, 0, 0, &(LARGEST_WINDOW - FIRST_WINDOW).to_be_bytes());
        let fields = [
            (":method", "POST"),
            (":scheme", "http"),
            (":path", method),
            (":authority", "localhost"),
            ("content-type", "application/grpc"),
            ("te", "trailers"),
        ];
        let mut headers = Vec::new();
        for (name, value) in fields {
            headers.push(NEW_ENTRY);
            for text in [name, value] {
                headers.push(text.len() as u8);
                headers.extend(text.as_bytes());
            }
        }
        let ages = (0..fields.len() as u8).rev();
        Ok(Channel {
            reader: BufReader::with_capacity(1 << 16, stream),
            out,
            headers,
            indexed_headers: ages.map(|age| INDEXED | (NEWEST_ENTRY + age)).collect(),
            queue: VecDeque::new(),
            window: FIRST_WINDOW as usize,
            next_stream: 1,
            calls: HashMap::new(),
        })
    }

    pub(crate) fn outstanding(&self) -> usize {
        self.queue.len() + self.calls.len()
    }

    pub(crate) fn call(&mut self, message: &[u8]) {
        let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat();
        self.queue.push_back((Instant::now(), framed));
    }

    fn flush(&mut self) -> Result {
        while let Some((started, data)) = self.queue.pop_front_if(|it| it.1.len() <= self.window) {
            push_frame(&mut self.out, HEADERS, END_HEADERS, self.next_stream, &self.headers);
            push_frame(&mut self.out, DATA, END_STREAM, self.next_stream, &data);
            self.headers.clone_from(&self.indexed_headers);
            self.calls.insert(self.next_stream, Call { started, answered: false });
            self.window -= data.len();
            self.next_stream += 2;
        }
        self.reader.get_mut().write_all(&self.out)?;
        self.out.clear();
        Ok(())
    }

    /// Waits for a call to succeed, and gives its latency.
    pub(crate) fn complete(&mut self) -> Result<Duration> {
        loop {
            if self.reader.buffer().is_empty() {
                self.flush()?;
                self.reader.fill_buf()?;
            }
            let mut header = [0; 9];
            self.reader.read_exact(&mut header)?;
            let [high, middle, low, kind, flags, stream @ ..] = header;
            let stream = u32::from_be_bytes(stream);
            let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
            self.reader.read_exact(&mut payload)?;
            match kind {
                DATA => self.calls.get_mut(&stream).ok_or("a stray response")?.answered = true,
                HEADERS if flags & END_STREAM != 0 => {
                    let call = self.calls.remove(&stream).filter(|call| call.answered);
                    return Ok(call.ok_or("the server refused a call")?.started.elapsed());
                }
                SETTINGS if flags & ACK == 0 => push_frame(&mut self.out, SETTINGS, ACK, 0, &[]),
                PING if flags & ACK == 0 => push_frame(&mut self.out, PING, ACK, 0, &payload),
                WINDOW_UPDATE if stream == 0 => {
                    self.window += u32::from_be_bytes(payload[..].try_into()?) as usize;
                }
                RST_STREAM if self.calls.contains_key(&stream) => {
                    return Err("the server reset a call".into());
                }
                GOAWAY => return Err("the server closed the connection".into()),
                _ => {}
            }
        }
    }
}
