//! Line charts as SVG.

use std::error::Error as StdError;
use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::base::{Error, Result, files};

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const PALETTE: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 140, 140),
];
const WIDTH: u32 = 860;
const PANEL_HEIGHT: u32 = 330;
const LEGEND_WIDTH: u32 = 190;

pub type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub type Drawn = std::result::Result<(), Box<dyn StdError>>;

/// A point that is not finite breaks the line.
pub struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    /// x with the low and the high y.
    band: Vec<(f64, f64, f64)>,
    dashed: bool,
}

impl Series {
    pub fn line(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { name: name.into(), points: points.into_iter().collect(), band: Vec::new(), dashed: false }
    }

    pub fn dashed(self) -> Self {
        Self { dashed: true, ..self }
    }

    pub fn with_band(self, band: impl IntoIterator<Item = (f64, f64, f64)>) -> Self {
        Self { band: band.into_iter().collect(), ..self }
    }
}

pub struct Panel {
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    /// Whether x, and y, have a logarithmic scale.
    pub logarithmic: (bool, bool),
    pub series: Vec<Series>,
    /// Lines end where they rise above this.
    pub ceiling: f64,
}

pub fn save_svg(path: &Path, size: (u32, u32), draw: impl FnOnce(&Canvas) -> Drawn) -> Result<()> {
    let mut svg = String::new();
    let drawn = {
        let canvas = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        canvas
            .fill(&WHITE)
            .map_err(Into::into)
            .and_then(|()| draw(&canvas))
            .map_err(|error| error.to_string())
    };
    drawn.map_err(|problem| Error::Invalid(format!("cannot draw {}: {problem}", path.display())))?;
    // The backend escapes markup, but XML has no way to hold a control character.
    svg.retain(|c| c == '\n' || !(c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')));
    files::save(path, |file| file.write_all(svg.as_bytes()))
}

/// Panels one below another.
pub fn save_panels(path: &Path, panels: &[Panel]) -> Result<()> {
    save_svg(path, (WIDTH, PANEL_HEIGHT * panels.len() as u32), |canvas| {
        canvas
            .split_evenly((panels.len(), 1))
            .iter()
            .zip(panels)
            .try_for_each(|(canvas, panel)| panel.draw(canvas))
    })
}

impl Panel {
    fn place(&self, (x, y): (f64, f64)) -> (f64, f64) {
        let along = |value: f64, logarithmic: bool| if logarithmic { value.log10() } else { value };
        (along(x, self.logarithmic.0), along(y, self.logarithmic.1))
    }

    fn visible(&self, point: (f64, f64)) -> Option<(f64, f64)> {
        Some(self.place(point)).filter(|(x, y)| x.abs() < 1e150 && y.abs() < 1e150 && point.1 <= self.ceiling)
    }

    fn outline_of_band(&self, series: &Series, shown: &std::ops::Range<f64>) -> Vec<(f64, f64)> {
        let lower = series.band.iter().map(|&(x, low, _)| (x, low));
        let upper = series.band.iter().rev().map(|&(x, _, high)| (x, high));
        lower
            .chain(upper)
            .map(|point| self.place(point))
            .map(|(x, y)| (x, y.clamp(shown.start, shown.end)))
            .collect()
    }

    fn draw(&self, canvas: &Canvas) -> Drawn {
        let (plot, legend) = canvas.split_horizontally(WIDTH - LEGEND_WIDTH);
        let all =
            || self.series.iter().flat_map(|series| &series.points).filter_map(|&point| self.visible(point));
        let (x, y) = (
            span(all().map(|point| point.0), self.logarithmic.0),
            span(all().map(|point| point.1), self.logarithmic.1),
        );
        let mut chart = ChartBuilder::on(&plot)
            .caption(&self.title, ("sans-serif", 20))
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(76)
            .build_cartesian_2d(x.clone(), y.clone())?;
        let ticks = |range: &std::ops::Range<f64>, logarithmic: bool| {
            if logarithmic { ((range.end - range.start) as usize + 1).min(9) } else { 7 }
        };
        (chart.configure_mesh())
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(("sans-serif", 15))
            .x_labels(ticks(&x, self.logarithmic.0))
            .y_labels(ticks(&y, self.logarithmic.1))
            .x_label_formatter(&|&value| tick_text(value, self.logarithmic.0))
            .y_label_formatter(&|&value| tick_text(value, self.logarithmic.1))
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .draw()?;
        let coloured =
            || self.series.iter().zip(PALETTE.iter().cycle()).filter(|(series, _)| !series.points.is_empty());
        for (series, colour) in coloured() {
            let outline = self.outline_of_band(series, &y);
            chart.draw_series((!outline.is_empty()).then(|| Polygon::new(outline, colour.mix(0.1))))?;
        }
        for (row, (series, colour)) in coloured().enumerate() {
            // The first line is the reference, and must show from under the others.
            let style = colour.stroke_width(if row == 0 { 5 } else { 2 });
            let placed: Vec<_> = series.points.iter().map(|&point| self.visible(point)).collect();
            for run in
                placed.split(Option::is_none).map(|run| run.iter().flatten().copied().collect::<Vec<_>>())
            {
                match (series.dashed, run.len()) {
                    (_, 0) => continue,
                    (_, 1) => chart.draw_series([Circle::new(run[0], 3, colour.filled())])?,
                    (true, _) => chart.draw_series(DashedLineSeries::new(run, 7, 5, style))?,
                    (false, _) => chart.draw_series(LineSeries::new(run, style))?,
                };
            }
            draw_key(&legend, row, series, style)?;
        }
        Ok(())
    }
}

fn draw_key(legend: &Canvas, row: usize, series: &Series, style: ShapeStyle) -> Drawn {
    let top = 52 + 22 * row as i32;
    let strokes: &[(i32, i32)] = if series.dashed { &[(0, 9), (15, 24)] } else { &[(0, 24)] };
    for &(from, to) in strokes {
        legend.draw(&PathElement::new([(from, top), (to, top)], style))?;
    }
    legend.draw(&Text::new(series.name.as_str(), (32, top - 5), ("sans-serif", 15)))?;
    Ok(())
}

/// Never empty. On a logarithmic axis, whole decades.
fn span(values: impl Iterator<Item = f64>, logarithmic: bool) -> std::ops::Range<f64> {
    let (low, high) =
        values.fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
    match (low <= high, logarithmic) {
        (false, _) => 0.0..1.0,
        (true, true) => low.floor()..high.ceil().max(low.floor() + 1.0),
        (true, false) if high - low > 1e-12 * high.abs().max(1e-100) => low..high,
        (true, false) => low - low.abs().max(1.0)..high + high.abs().max(1.0),
    }
}

fn tick_text(value: f64, logarithmic: bool) -> String {
    if logarithmic {
        return format!("1e{}", value.round() + 0.0);
    }
    let rounded: f64 = format!("{value:.7e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-4..1e7).contains(&rounded.abs()) {
        (rounded + 0.0).to_string()
    } else {
        format!("{rounded:e}")
    }
}
