//! Values that remember where in a scene file they were read, so that a mistake in one gets its line.

use serde::de::{self, DeserializeOwned, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::base::{Error, files};

#[derive(Clone, Debug)]
pub(crate) struct Located<T> {
    pub value: T,
    /// The address of its text. RON has no positions for values, but lends out their text.
    address: usize,
}

/// Something wrong with a scene that reads well.
pub(crate) struct Mistake {
    address: usize,
    message: String,
}

pub(crate) type Checked<T> = Result<T, Mistake>;

impl<T> Located<T> {
    pub fn mistake(&self, message: impl ToString) -> Mistake {
        Mistake { address: self.address, message: message.to_string() }
    }

    pub fn ensure(&self, holds: bool, message: impl ToString) -> Checked<()> {
        if holds { Ok(()) } else { Err(self.mistake(message)) }
    }

    /// Another value, whose mistakes are this one's.
    pub fn with<U>(&self, value: U) -> Located<U> {
        Located { value, address: self.address }
    }
}

impl Mistake {
    /// `text` must be the very string that was parsed.
    pub fn in_text(self, text: &str) -> String {
        let before = self.address.checked_sub(text.as_ptr().addr()).and_then(|offset| text.get(..offset));
        match before {
            Some(before) => format!("line {}: {}", before.matches('\n').count() + 1, self.message),
            None => self.message,
        }
    }
}

/// A mistake of the scene as a whole.
impl From<Error> for Mistake {
    fn from(error: Error) -> Self {
        Self { address: 0, message: error.to_string() }
    }
}

impl<T: PartialEq> PartialEq for Located<T> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl<T: Serialize> Serialize for Located<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.value.serialize(serializer)
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for Located<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let raw = <&ron::value::RawValue>::deserialize(deserializer)?.trim();
        let value = raw.into_rust().map_err(|error| de::Error::custom(files::explain(&error.code)))?;
        Ok(Self { value, address: raw.get_ron().as_ptr().addr() })
    }
}

/// A number as a scene may give it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum Quantity {
    Number(f32),
    Expression(String),
    /// Drawn evenly for each episode.
    Range(Box<Quantity>, Box<Quantity>),
}

impl std::fmt::Display for Quantity {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Number(number) => number.fmt(formatter),
            Self::Expression(text) => text.fmt(formatter),
            Self::Range(low, high) => write!(formatter, "({low}, {high})"),
        }
    }
}

impl<'de> Deserialize<'de> for Quantity {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Any;
        impl<'de> Visitor<'de> for Any {
            type Value = Quantity;
            fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str("a finite number, an expression in quotes, or a range (low, high)")
            }
            fn visit_f64<E: de::Error>(self, number: f64) -> Result<Quantity, E> {
                let narrow = Some(number as f32).filter(|narrow| narrow.is_finite());
                narrow
                    .map(Quantity::Number)
                    .ok_or_else(|| E::invalid_value(de::Unexpected::Float(number), &self))
            }
            fn visit_i64<E: de::Error>(self, number: i64) -> Result<Quantity, E> {
                self.visit_f64(number as f64)
            }
            fn visit_u64<E: de::Error>(self, number: u64) -> Result<Quantity, E> {
                self.visit_f64(number as f64)
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<Quantity, E> {
                Ok(Quantity::Expression(text.into()))
            }
            fn visit_unit<E: de::Error>(self) -> Result<Quantity, E> {
                Err(E::invalid_type(de::Unexpected::Other("a word without quotes"), &self))
            }
            fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Quantity, A::Error> {
                match (items.next_element()?, items.next_element()?, items.next_element::<de::IgnoredAny>()?)
                {
                    (Some(low), Some(high), None) => Ok(Quantity::Range(low, high)),
                    _ => Err(de::Error::custom("a range has two ends: (low, high)")),
                }
            }
        }
        deserializer.deserialize_any(Any)
    }
}

/// A map that keeps the order of its file, since a later entry may use an earlier one.
pub(crate) type Entries = Vec<(Located<String>, Located<Quantity>)>;
pub(crate) type AsMap = serde_with::As<serde_with::Map<serde_with::Same, serde_with::Same>>;
