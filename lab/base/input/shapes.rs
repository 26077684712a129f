//! Parts of a file that may be written in two ways. Unlike serde's untagged enums, these keep the
//! precise error of the way that was used.

use std::fmt;
use std::marker::PhantomData;

use schemars::JsonSchema;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};

pub(super) const SHORT_OR_MAP: &str = "short or map";
pub(super) const ONE_OR_LIST: &str = "one or list";

/// A short form, or a map that can say more.
#[derive(Debug, JsonSchema, serde::Serialize)]
#[serde(untagged)]
#[schemars(inline)]
pub(crate) enum ShortOr<S, M> {
    Short(S),
    Map(M),
}

struct Either<S, M>(PhantomData<(S, M)>);

impl<'de, S: Deserialize<'de>, M: Deserialize<'de>> Visitor<'de> for Either<S, M> {
    type Value = ShortOr<S, M>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(
        self,
        source: D,
    ) -> Result<Self::Value, D::Error> {
        S::deserialize(source).map(ShortOr::Short)
    }

    fn visit_some<D: Deserializer<'de>>(self, source: D) -> Result<Self::Value, D::Error> {
        M::deserialize(source).map(ShortOr::Map)
    }
}

impl<'de, S: Deserialize<'de>, M: Deserialize<'de>> Deserialize<'de> for ShortOr<S, M> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_newtype_struct(SHORT_OR_MAP, Either(PhantomData))
    }
}

/// A list, whose brackets may be left out around a single item.
#[derive(Clone, Debug, JsonSchema)]
#[schemars(inline, with = "ShortOr<T, Vec<T>>", bound = "T: JsonSchema")]
pub(crate) struct OneOrMore<T>(pub(crate) Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMore<T> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        Ok(match source.deserialize_newtype_struct(ONE_OR_LIST, Either(PhantomData))? {
            ShortOr::Short(one) => Self(vec![one]),
            ShortOr::Map(list) => Self(list),
        })
    }
}

/// A map that keeps the file's order.
#[derive(Debug, JsonSchema)]
#[schemars(inline, with = "std::collections::BTreeMap<String, T>", bound = "T: JsonSchema")]
pub(crate) struct Ordered<T>(pub(crate) Vec<(String, T)>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Ordered<T> {
    type Value = Ordered<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Ordered<T>, A::Error> {
        while let Some(pair) = map.next_entry()? {
            self.0.push(pair);
        }
        Ok(self)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Ordered<T> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        source.deserialize_map(Ordered(Vec::new()))
    }
}
