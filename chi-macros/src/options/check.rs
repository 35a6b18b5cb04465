//! What can be known to be wrong with an option list at compile time.

use chi_grammar::literal::Literal;
use chi_grammar::{drivers, spelling};
use proc_macro2::TokenStream;
use syn::{Error, Expr, Lit, Result, UnOp};

use super::{Options, Setting, Value, literal};
use crate::warning::warning;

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

    /// Items that warn of what compiles, but can hardly be meant.
    pub(crate) fn warnings(&self) -> TokenStream {
        /// No cache is worth having in fewer bytes, while many are in fewer entries.
        const LEAST_LIKELY_BYTES: u64 = 64 << 10;

        let mut warnings: TokenStream = self.subcaches().map(Self::warnings).collect();
        let counts_bytes = self.builtin_driver() != Some("raw_memory");
        let bytes = self.expr("max_size").filter(|_| counts_bytes);
        if let Some(Lit::Int(number)) = bytes.and_then(literal) {
            if let Ok(size @ 1..LEAST_LIKELY_BYTES) = number.base10_parse() {
                let advice = format!(
                    "`max_size` counts bytes; write `max_entries = {size}` for entries, or `max_size = \"{size} B\"` if bytes are meant"
                );
                warnings.extend(warning(number.span(), "small_max_size", &advice));
            }
        }
        warnings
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
        // Any literal will do for `key` and `version`, which are values. `id` has a check of its own.
        if matches!(self.spec.name, "key" | "version" | "id") {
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
    if let Expr::Unary(unary) = expr {
        if matches!(unary.op, UnOp::Neg(_)) {
            return Ok(match to_literal(&unary.expr)? {
                Some(Literal::Integer(number)) => Some(Literal::Integer(-number)),
                Some(Literal::Float(number)) => Some(Literal::Float(-number)),
                _ => None,
            });
        }
    }
    Ok(match literal(expr) {
        Some(Lit::Str(text)) => Some(Literal::Text(text.value())),
        Some(Lit::Int(number)) => Some(Literal::Integer(number.base10_parse()?)),
        Some(Lit::Float(number)) => Some(Literal::Float(number.base10_parse()?)),
        Some(Lit::Bool(flag)) => Some(Literal::Flag(flag.value)),
        _ => None,
    })
}
