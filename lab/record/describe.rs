//! Decided values, for people.

use paxlab_wire::internal::Batch;

use crate::base::show::{brief, counted};

/// How much of what two values share is shown before the place where they differ.
const LEAD_IN: usize = 8;

fn origin(batch: &Batch<'_>) -> String {
    format!("(client {:x}, number {})", batch.client.0, batch.first)
}

pub(crate) fn describe(value: &[u8], value_bytes: usize) -> String {
    match Batch::parse(value) {
        Some(batch) => {
            let first = brief({ batch.requests }.next().unwrap_or_default());
            let more = (batch.count > 1)
                .then(|| format!(" and {}", counted(batch.count as u64 - 1, "more request")));
            format!("{first}{} {}", more.unwrap_or_default(), origin(&batch))
        }
        None if Batch::is_noop(value, value_bytes) => "a no-op".into(),
        None => brief(value),
    }
}

/// Two different strings of bytes, each in brief, so that the difference shows.
pub(crate) fn contrast_bytes(both: [&[u8]; 2]) -> [String; 2] {
    let shown = both.map(brief);
    if shown[0] != shown[1] {
        return shown;
    }
    let from =
        both[0].iter().zip(both[1]).take_while(|(a, b)| a == b).count().saturating_sub(LEAD_IN);
    both.map(|bytes| format!("{} from byte {from} on", brief(&bytes[from..])))
}

/// The same for two different values.
pub(crate) fn contrast(both: [&[u8]; 2], value_bytes: usize) -> [String; 2] {
    let shown = both.map(|value| describe(value, value_bytes));
    if shown[0] != shown[1] {
        return shown;
    }
    if let [Some(a), Some(b)] = both.map(Batch::parse)
        && let Some((at, (x, y))) =
            a.requests.zip(b.requests).enumerate().find(|(_, (x, y))| x != y)
    {
        return contrast_bytes([x, y])
            .map(|it| format!("{it} as request {} of {} {}", at + 1, a.count, origin(&a)));
    }
    contrast_bytes(both)
}

#[cfg(test)]
mod tests {
    use paxlab_wire::internal::{BatchBuilder, ClientId};

    use super::*;

    #[test]
    fn two_values_never_read_the_same() {
        let batch = |last: &str| {
            let mut batch = BatchBuilder::new(ClientId(7), 1, 1024);
            ["one", "two", last].iter().for_each(|request| batch.push(request.as_bytes()));
            batch.value().to_vec()
        };
        let [a, b] = contrast([&batch("three"), &batch("drei!")], 1024);
        assert_eq!(a, "\"three\" as request 3 of 3 (client 7, number 1)");
        assert!(b.starts_with("\"drei!\" as request 3"));
        let long = ["a", "b"].map(|end| "x".repeat(200) + end);
        assert_eq!(
            contrast([long[0].as_bytes(), long[1].as_bytes()], 1024)[1],
            "\"xxxxxxxxb\" from byte 192 on"
        );
        assert!(
            contrast([&batch(&long[0]), &batch(&long[1])], 1024)[0]
                .starts_with("\"xxxxxxxxa\" from byte 192 on as request 3")
        );
    }
}
