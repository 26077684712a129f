//! What a pipeline counts. `bpf/layout.h` lists the same counters in the same order.

macro_rules! counters {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Counter {
            $($variant,)*
        }

        impl Counter {
            pub(crate) const ALL: &[(Counter, &str)] = &[$((Counter::$variant, $name),)*];
        }
    };
}

counters! {
    Forwarded = "forwarded",
    Requests = "requests",
    Stamped = "stamped",
    Prepares = "received_1a",
    Accepts = "received_2a",
    Promises = "sent_1b",
    Votes = "sent_2b",
    Malformed = "drop_malformed",
    NoRoute = "drop_no_route",
    BadRound = "drop_bad_round",
    NotLeading = "drop_not_leading",
    WindowFull = "drop_window_full",
    OutOfInstances = "drop_out_of_instances",
    NotJoined = "drop_not_joined",
    StaleRound = "drop_stale_round",
    OutsideWindow = "drop_outside_window",
    Contended = "drop_contended",
    HopLimit = "drop_hop_limit",
}
