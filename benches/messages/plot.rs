//! Line plots of message counts.

use plotters::prelude::*;

const COLORS: [RGBColor; 6] = [
    RGBColor(90, 90, 90),
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
];

pub fn write(file: &str, title: &str, axis: &str, lines: &[(&str, Vec<(f64, f64)>)]) {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/plots");
    std::fs::create_dir_all(&folder).unwrap();
    let path = folder.join(file).with_extension("svg");
    let area = SVGBackend::new(&path, (640, 400)).into_drawing_area();
    area.fill(&WHITE).unwrap();
    let (right, top) = lines
        .iter()
        .flat_map(|(_, points)| points)
        .fold((0f64, 0f64), |(x, y), point| (x.max(point.0), y.max(point.1)));
    let mut builder = ChartBuilder::on(&area);
    builder
        .caption(title, ("sans-serif", 20))
        .margin(16)
        .x_label_area_size(40)
        .y_label_area_size(70);
    let mut chart = builder.build_cartesian_2d(0.0..right, 0.0..top * 1.05).unwrap();
    let whole = |value: &f64| format!("{value:.0}");
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0)
        .label_style(("sans-serif", 14))
        .x_label_formatter(&whole)
        .y_label_formatter(&whole);
    mesh.x_desc(axis).y_desc("messages").draw().unwrap();
    for ((name, points), color) in lines.iter().zip(COLORS) {
        let series = chart
            .draw_series(LineSeries::new(points.iter().copied(), color.stroke_width(2)))
            .unwrap();
        series
            .label(*name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], color.stroke_width(2)));
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 14))
        .background_style(WHITE)
        .draw()
        .unwrap();
    area.present().unwrap();
}
