//! A bar for each whole program and each main race, as SVG.

use crate::race::{Spread, Standing};

const WIDTH: f64 = 820.0;
/// Where the bars start, and how long the longest may be.
const AXIS: f64 = 320.0;
const SPAN: f64 = 430.0;
const TOP: f64 = 64.0;
const ROW: f64 = 38.0;

const FASTER: &str = "#2b6cb0";
const SLOWER: &str = "#c05621";
const INK: &str = "#1a202c";
const FAINT: &str = "#5a6577";

pub struct Bar {
    pub title: &'static str,
    pub peer: &'static str,
    pub ratio: Spread,
}

/// `None` if there are no bars.
pub fn draw(bars: &[Bar]) -> Option<String> {
    let reaches = bars.iter().map(|bar| bar.ratio.high);
    let longest = reaches.reduce(f64::max)?.max(1.0);
    let scale = SPAN / longest;
    let bottom = TOP + ROW * bars.len() as f64;
    let (height, par) = (bottom + 28.0, AXIS + scale);
    let rows: String = (bars.iter().zip(0..))
        .map(|(bar, row)| bar.draw(TOP + ROW * f64::from(row), scale))
        .collect();
    Some(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="{INK}">
<rect width="100%" height="100%" fill="white"/>
<text x="16" y="26" font-size="16" font-weight="bold">chi's time over its peer's: shorter is faster</text>
<text x="16" y="46" fill="{FAINT}">A bar is the median, and a thin line the quartiles.</text>
<path d="M{par:.1} {TOP}V{bottom}" stroke="{FAINT}" stroke-dasharray="3 4"/>
<text x="{par:.1}" y="{bottom}" dy="16" text-anchor="middle" fill="{FAINT}">as fast as the peer</text>
{rows}</svg>
"#
    ))
}

impl Bar {
    /// `None` unless the race is a main one.
    pub fn of(standing: &Standing) -> Option<Self> {
        standing.case.is_main.then(|| Self {
            title: standing.case.title,
            peer: standing.peer.name,
            ratio: standing.chi.over(&standing.peer),
        })
    }

    fn draw(&self, top: f64, scale: f64) -> String {
        let Spread { low, median, high } = self.ratio;
        let colour = if median <= 1.0 { FASTER } else { SLOWER };
        let [low, high] = [low, high].map(|ratio| AXIS + ratio * scale);
        let (title, peer) = (plain(self.title), plain(self.peer));
        let (length, left, right) = (median * scale, AXIS - 10.0, WIDTH - 16.0);
        format!(
            r#"<g transform="translate(0 {top})">
<text x="{left}" y="16" text-anchor="end">{title}</text>
<text x="{left}" y="30" text-anchor="end" font-size="11" fill="{FAINT}">against {peer}</text>
<rect x="{AXIS}" y="9" width="{length:.1}" height="20" fill="{colour}"/>
<path d="M{low:.1} 19H{high:.1}" stroke="{INK}"/>
<text x="{right}" y="24" text-anchor="end" font-weight="bold" fill="{colour}">{median:.2}</text>
</g>
"#
        )
    }
}

/// Markdown as XML text.
fn plain(markdown: &str) -> String {
    let text = markdown.replace('`', "");
    text.replace('&', "&amp;").replace('<', "&lt;")
}
