//! Reads an expression by precedence climbing. It looks names up as it goes, since `next(…)` changes what
//! they mean, and that is why no expression library serves.

use std::collections::BTreeMap;
use std::f32::consts::PI;

use super::graph::Graph;
use super::operations::{Binary, Unary};
use super::value::Value;
use crate::base::limits;
use crate::base::text::did_you_mean;

pub(crate) type Names<'g> = BTreeMap<String, Value<'g>>;

/// What an expression may use.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a, 'g> {
    pub graph: &'g Graph,
    pub names: &'a Names<'g>,
    /// What the names mean inside `next(…)`. Without these it is a start, which may draw at random instead.
    pub after_step: Option<&'a Names<'g>>,
}

const SIMPLE_FUNCTIONS: [(&str, Unary); 10] = [
    ("abs", Unary::Abs),
    ("cos", Unary::Cos),
    ("exp", Unary::Exp),
    ("floor", Unary::Floor),
    ("ln", Unary::Ln),
    ("sign", Unary::Sign),
    ("sin", Unary::Sin),
    ("sqrt", Unary::Sqrt),
    ("tanh", Unary::Tanh),
    ("wrap", Unary::Wrap),
];

/// Each with the number of its arguments.
const OTHER_FUNCTIONS: [(&str, usize); 10] = [
    ("atan2", 2),
    ("clamp", 3),
    ("hypot", 2),
    ("if", 3),
    ("max", 2),
    ("min", 2),
    ("next", 1),
    ("normal", 2),
    ("tan", 1),
    ("uniform", 2),
];

/// From the loosest to the tightest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Binding {
    Nothing,
    Or,
    And,
    Comparison,
    Sum,
    Product,
    Power,
}

/// A longer spelling comes before one that it starts with.
const OPERATORS: [(&str, Binding); 16] = [
    ("or", Binding::Or),
    ("||", Binding::Or),
    ("and", Binding::And),
    ("&&", Binding::And),
    ("<=", Binding::Comparison),
    (">=", Binding::Comparison),
    ("==", Binding::Comparison),
    ("!=", Binding::Comparison),
    ("<", Binding::Comparison),
    (">", Binding::Comparison),
    ("+", Binding::Sum),
    ("-", Binding::Sum),
    ("**", Binding::Power),
    ("*", Binding::Product),
    ("/", Binding::Product),
    ("^", Binding::Power),
];

/// Whether a word has a meaning of its own in expressions.
pub(crate) fn is_reserved(name: &str) -> bool {
    ["and", "or", "not", "pi", "time", "ended"].contains(&name)
}

struct Parser<'a, 'g> {
    rest: &'a str,
    scope: Scope<'a, 'g>,
    depth: u64,
}

type Parsed<'g> = Result<Value<'g>, String>;

impl<'g> Scope<'_, 'g> {
    pub fn parse(self, text: &str) -> Parsed<'g> {
        limits::check("characters in an expression", text.chars().count(), limits::EXPRESSION_LENGTH)
            .map_err(|error| format!("{error}; name its parts in `define`"))?;
        let mut parser = Parser { rest: text.trim_start(), scope: self, depth: 0 };
        let value = parser.above(Binding::Nothing)?;
        if parser.rest.is_empty() { Ok(value) } else { Err(parser.expected("an operator")) }
    }
}

fn is_word_part(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | '.')
}

/// The names and the numbers in an expression.
pub(crate) fn words_of(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character| !is_word_part(character))
}

impl<'a, 'g> Parser<'a, 'g> {
    fn expected(&self, what: &str) -> String {
        match self.rest {
            "" => format!("the expression ends where {what} should follow"),
            rest => format!("{what} should come before `{}`", rest.chars().take(24).collect::<String>()),
        }
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest.trim_start();
        taken
    }

    fn is_at(&self, token: &str) -> bool {
        let is_cut = |rest: &str| token.starts_with(is_word_part) && rest.starts_with(is_word_part);
        self.rest.strip_prefix(token).is_some_and(|rest| !is_cut(rest))
    }

    fn skip(&mut self, token: &str) -> bool {
        self.is_at(token) && !self.take(token.len()).is_empty()
    }

    /// As much as holds together more tightly than `floor`.
    fn above(&mut self, floor: Binding) -> Parsed<'g> {
        self.depth += 1;
        limits::check("levels in an expression", self.depth, limits::EXPRESSION_DEPTH)
            .map_err(|error| error.to_string())?;
        let mut left = self.operand()?;
        let mut last = Binding::Nothing;
        while let Some(&(operator, binding)) = OPERATORS
            .iter()
            .find(|(operator, _)| self.is_at(operator))
            .filter(|(_, binding)| *binding > floor)
        {
            if (last, binding) == (Binding::Comparison, Binding::Comparison) {
                return Err("comparisons cannot be chained; write `a < b and b < c`".into());
            }
            self.take(operator.len());
            // Powers group from the right.
            let right = self.above(if binding == Binding::Power { Binding::Product } else { binding })?;
            left = combine(left, operator, right);
            last = binding;
        }
        self.depth -= 1;
        Ok(left)
    }

    fn operand(&mut self) -> Parsed<'g> {
        if self.skip("-") {
            return Ok(self.above(Binding::Product)? * -1.0);
        }
        if self.skip("+") {
            return self.above(Binding::Product);
        }
        if self.skip("not") || self.skip("!") {
            return Ok(self.above(Binding::And)?.apply(Unary::Not));
        }
        if self.skip("(") {
            let inner = self.above(Binding::Nothing)?;
            return if self.skip(")") { Ok(inner) } else { Err(self.expected("an operator or `)`")) };
        }
        if self.rest.starts_with(|first: char| first.is_ascii_digit() || first == '.') {
            return self.number();
        }
        match self.take(self.rest.find(|character| !is_word_part(character)).unwrap_or(self.rest.len())) {
            "" => Err(self.expected("a number, a name or `(`")),
            name if self.skip("(") => self.call(name),
            "pi" => Ok(self.scope.graph.constant(PI)),
            name => self.scope.names.get(name).copied().ok_or_else(|| {
                let known = self.scope.names.keys().map(String::as_str).chain(["pi"]);
                format!("`{name}` is not known here{}", did_you_mean(name, known))
            }),
        }
    }

    fn number(&mut self) -> Parsed<'g> {
        let bytes = self.rest.as_bytes();
        let continues = |&end: &usize| match bytes[end] {
            b'0'..=b'9' | b'.' | b'e' | b'E' => true,
            b'+' | b'-' => matches!(bytes[end - 1], b'e' | b'E'),
            _ => false,
        };
        let text = self.take(1 + (1..bytes.len()).take_while(continues).count());
        let number = text.parse().ok().filter(|number: &f32| number.is_finite());
        number
            .map(|number| self.scope.graph.constant(number))
            .ok_or_else(|| format!("`{text}` is not a finite number"))
    }

    fn call(&mut self, name: &str) -> Parsed<'g> {
        let simple = SIMPLE_FUNCTIONS.iter().find(|(known, _)| *known == name).map(|(_, function)| *function);
        let other = OTHER_FUNCTIONS.iter().find(|(known, _)| *known == name).map(|(_, count)| *count);
        let wanted = other.or(simple.map(|_| 1)).ok_or_else(|| {
            let known = SIMPLE_FUNCTIONS
                .map(|(known, _)| known)
                .into_iter()
                .chain(OTHER_FUNCTIONS.map(|(known, _)| known));
            format!("there is no function `{name}`{}", did_you_mean(name, known))
        })?;
        let outer = self.scope;
        match (name, outer.after_step) {
            ("next", Some(names)) => self.scope.names = names,
            ("next", None) => return Err("`next` is for rewards, and there is no step here".into()),
            ("uniform" | "normal", Some(_)) => {
                return Err(format!("`{name}` is for starts, goals and parameters"));
            }
            _ => {}
        }
        let mut arguments = vec![self.above(Binding::Nothing)?];
        while self.skip(",") {
            arguments.push(self.above(Binding::Nothing)?);
        }
        if !self.skip(")") {
            return Err(self.expected("an operator, `,` or `)`"));
        }
        self.scope = outer;
        Ok(match (name, &arguments[..], simple) {
            (_, &[value], Some(function)) => value.apply(function),
            ("next", &[value], _) if value.depends_on_action() => {
                return Err("`next` cannot take an action, since the next one is not chosen yet".into());
            }
            ("next", &[value], _) => value,
            ("tan", &[angle], _) => angle.apply(Unary::Sin).with(Binary::Divide, angle.apply(Unary::Cos)),
            ("atan2", &[y, x], _) => y.with(Binary::Atan2, x),
            ("hypot", &[x, y], _) => (x * x + y * y).apply(Unary::Sqrt),
            ("max", &[first, second], _) => first.with(Binary::Max, second),
            ("min", &[first, second], _) => first.with(Binary::Min, second),
            ("uniform", &[low, high], _) => outer.graph.uniform(low, high),
            ("normal", &[mean, deviation], _) => mean + deviation * standard_normal(outer.graph),
            ("clamp", &[value, low, high], _) => value.clamp(low, high),
            ("if", &[condition, then, otherwise], _) => condition.choose(then, otherwise),
            _ => return Err(format!("`{name}` takes {wanted} argument(s), and has {}", arguments.len())),
        })
    }
}

/// By Box and Muller's rule, cut off at 5.7 deviations.
fn standard_normal(graph: &Graph) -> Value<'_> {
    let draw = |low: f32, high: f32| graph.uniform(graph.constant(low), graph.constant(high));
    (draw(1e-7, 1.0).apply(Unary::Ln).min(0.0) * -2.0).sqrt() * draw(0.0, PI).apply(Unary::Cos)
}

fn combine<'g>(left: Value<'g>, operator: &str, right: Value<'g>) -> Value<'g> {
    match operator {
        "or" | "||" => left.with(Binary::Or, right),
        "and" | "&&" => left.with(Binary::And, right),
        "<" => left.with(Binary::Less, right),
        ">" => right.with(Binary::Less, left),
        "<=" => left.with(Binary::AtMost, right),
        ">=" => right.with(Binary::AtMost, left),
        "==" => left.with(Binary::Equal, right),
        "!=" => left.with(Binary::Equal, right).apply(Unary::Not),
        "+" => left + right,
        "-" => left - right,
        "*" => left * right,
        "/" => left.with(Binary::Divide, right),
        _ => left.with(Binary::Power, right),
    }
}

#[cfg(test)]
mod tests {
    use super::super::program::Program;
    use super::*;
    use crate::base::simd::{LANES, Lanes};

    /// With x at 0.7 and y at −2, and x at 5 after the step.
    fn evaluate(text: &str) -> Result<f32, String> {
        let graph = Graph::default();
        let names = Names::from([("x".into(), graph.row(0)), ("arm.y".into(), graph.row(1))]);
        let after = Names::from([("x".into(), graph.given(0))]);
        let program =
            Program::of(&[Scope { graph: &graph, names: &names, after_step: Some(&after) }.parse(text)?]);
        let rows = [0.7, -2.0].map(|value| Lanes([value; LANES]));
        Ok(program.run(&rows, &[Lanes([5.0; LANES])], &mut Vec::new()).get(0).0[LANES - 1])
    }

    #[test]
    fn expressions_mean_what_they_do_in_mathematics() {
        let x = 0.7f32;
        let y = -2.0f32;
        let cases = [
            ("-x^2", -(x * x)),
            ("2^3^2", 512.0),
            ("2**-x * 3", 2f32.powf(-x) * 3.0),
            ("1 - x - arm.y", 1.0 - x - y),
            ("x / arm.y / 4e-1", x / y / 0.4),
            ("arm.y^3 + x^2.5", y.powi(3) + x.powf(2.5)),
            ("-x * -arm.y + .5", x * y + 0.5),
            ("next(x + 1) - x", 6.0 - x),
            ("sin(x) + cos(arm.y) + tan(x) + tanh(x)", x.sin() + y.cos() + x.tan() + x.tanh()),
            ("exp(x) * ln(x) + sqrt(abs(arm.y)) + floor(-x)", x.exp() * x.ln() + 2f32.sqrt() - 1.0),
            ("wrap(x + 4 * pi) + atan2(arm.y, x) + hypot(x, arm.y)", x + y.atan2(x) + x.hypot(y)),
            ("clamp(arm.y, -1, 1) + min(x, 0) + max(x, 0) + sign(arm.y)", x - 2.0),
            ("if(x > 1 or arm.y <= -2 and not x == 1, 3, 4)", 3.0),
            ("(x >= 1) + 2 * (x != 1) + 4 * (x < 1 && arm.y > 0)", 2.0),
        ];
        for (text, expected) in cases {
            assert!((evaluate(text).unwrap() - expected).abs() < 1e-5, "{text}");
        }
    }

    #[test]
    fn what_is_not_a_number_is_never_swallowed_unless_the_result_is_the_same_for_any() {
        let spreading = [
            "max(#, 0)",
            "min(1, #)",
            "clamp(#, 0, 1)",
            "# > 1",
            "# != 1",
            "not #",
            "sign(#)",
            "if(#, 1, 2)",
            "x and #",
            "0 or #",
        ];
        for (text, nan) in spreading.iter().flat_map(|text| [(text, "sqrt(arm.y)"), (text, "sqrt(-1)")]) {
            assert!(evaluate(&text.replace('#', nan)).unwrap().is_nan(), "{text}");
        }
        for text in ["not (arm.y > 0 and ln(arm.y) > 1)", "arm.y < 0 or ln(arm.y) > 1", "if(x, 1, ln(arm.y))"]
        {
            assert_eq!(evaluate(text), Ok(1.0), "{text}");
        }
    }

    #[test]
    fn a_mistake_is_named() {
        let cases = [
            ("arm.yy", "did you mean `arm.y`?"),
            ("sqr(x)", "did you mean `sqrt`?"),
            ("2 x", "an operator should come before `x`"),
            ("(x + 1", "ends where an operator or `)`"),
            ("x +", "ends where a number"),
            ("min(x)", "takes 2 argument(s), and has 1"),
            ("0 < x < 1", "cannot be chained"),
            ("1e99", "not a finite number"),
            ("uniform(0, 1)", "is for starts"),
            (&"(".repeat(200), "levels in an expression"),
            (&"x+".repeat(2_000), "characters in an expression"),
        ];
        for (text, expected) in cases {
            assert!(evaluate(text).unwrap_err().contains(expected), "{text}: {:?}", evaluate(text));
        }
    }
}
