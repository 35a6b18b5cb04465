//! What can be known to be wrong with an option list at compile time.

use chi_grammar::literal::{Kind, Literal};
use chi_grammar::{drivers, spelling};
use syn::{Error, Expr, Lit, Result, UnOp};

use super::{Options, Setting, Value, literal};

impl Options {
    /// Checks each literal, and each option against a driver that is named beside it.
    pub(crate) fn check(&self) -> Result<()> {
        if let Some((name, span)) = self
            .text("driver")
            .filter(|(name, _)| drivers::is_misspelt(name))
        {
            return Err(Error::new(
                span,
                spelling::unknown("driver", &name, &Vec::from_iter(drivers::all())),
            ));
        }
        for setting in self.iter() {
            setting.check_literal()?;
            if let Some(driver) = self.builtin_driver() {
                setting.refuse(setting.spec.check_driver(driver))?;
            }
        }
        for subcache in self.subcaches() {
            subcache.check_outside_attribute()?;
            subcache
                .iter()
                .try_for_each(|setting| setting.refuse(setting.spec.check_in_subcache()))?;
            subcache.check()?;
        }
        Ok(())
    }

    pub(crate) fn check_outside_attribute(&self) -> Result<()> {
        self.iter()
            .try_for_each(|setting| setting.refuse(setting.spec.check_outside_attribute()))
    }
}

impl Setting {
    /// Points a refusal at the option's name.
    pub(crate) fn refuse(&self, verdict: std::result::Result<(), String>) -> Result<()> {
        verdict.map_err(|why| Error::new(self.name.span(), why))
    }

    fn check_literal(&self) -> Result<()> {
        let Value::Expr(expr) = &self.value else {
            return Ok(());
        };
        // Any literal will do for these: it is a value, not a setting.
        if self.spec.kind == Kind::Code && matches!(self.spec.name, "key" | "version") {
            return Ok(());
        }
        match to_literal(expr)? {
            Some(literal) => self
                .spec
                .read(literal)
                .map(drop)
                .map_err(|why| Error::new_spanned(expr, why)),
            None => Ok(()),
        }
    }
}

fn to_literal(expr: &Expr) -> Result<Option<Literal>> {
    if let Expr::Unary(unary) = expr
        && matches!(unary.op, UnOp::Neg(_))
    {
        return Ok(match to_literal(&unary.expr)? {
            Some(Literal::Integer(number)) => Some(Literal::Integer(-number)),
            Some(Literal::Float(number)) => Some(Literal::Float(-number)),
            _ => None,
        });
    }
    Ok(match literal(expr) {
        Some(Lit::Str(text)) => Some(Literal::Text(text.value())),
        Some(Lit::Int(number)) => Some(Literal::Integer(number.base10_parse()?)),
        Some(Lit::Float(number)) => Some(Literal::Float(number.base10_parse()?)),
        Some(Lit::Bool(flag)) => Some(Literal::Flag(flag.value)),
        _ => None,
    })
}
