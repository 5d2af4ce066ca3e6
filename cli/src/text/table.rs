//! Lays out tables, with no borders and no wrapping, so that scripts can read them too.

use comfy_table::{CellAlignment, ColumnConstraint, Row, Table, Width, presets};

/// Columns of figures are aligned to the right, and others to the left.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows = Vec::from_iter(rows);
    let is_figure = |cell: &str| cell.split(' ').next().is_some_and(|first| first.parse::<f64>().is_ok());
    let has_figures: [bool; N] = std::array::from_fn(|column| {
        rows.iter().all(|row| row[column].is_empty() || is_figure(&row[column]))
    });
    let mut table = borderless(header, rows);
    for (column, has_figures) in table.column_iter_mut().zip(has_figures) {
        column.set_padding((0, 2));
        if has_figures {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt() + "\n"
}

/// A table as `rados df` has it: a column of names, and then columns of figures that are at least `width` wide.
pub fn named_figures(header: Vec<&str>, rows: impl IntoIterator<Item = Vec<String>>, width: u16) -> String {
    let mut table = borderless(header, rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 1));
        if column.index > 0 {
            column.set_cell_alignment(CellAlignment::Right);
            column.set_constraint(ColumnConstraint::LowerBoundary(Width::Fixed(width + 1)));
        }
    }
    table.trim_fmt() + "\n"
}

fn borderless(header: impl Into<Row>, rows: impl IntoIterator<Item: Into<Row>>) -> Table {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows<const N: usize>(rows: &[[&str; N]]) -> Vec<[String; N]> {
        rows.iter().map(|row| row.map(str::to_owned)).collect()
    }

    #[test]
    fn figures_go_to_the_right_and_text_keeps_its_indent() {
        let rows = rows(&[["-1", "root default", "1.5 GiB"], ["100", "    osd.0", ""]]);
        let lines = [" ID  NAME             SIZE", " -1  root default  1.5 GiB", "100      osd.0", ""];
        assert_eq!(table(["ID", "NAME", "SIZE"], rows), lines.join("\n"));
        assert_eq!(table(["WHO", "OPTION"], []), "WHO  OPTION\n");
    }

    #[test]
    fn a_name_is_never_wrapped_or_cut() {
        let name = "a long name | with <signs> ".repeat(40) + "é";
        assert_eq!(table(["NAME", "N"], rows(&[[&name, "1"]])).lines().nth(1), Some(&*format!("{name}  1")));
    }

    #[test]
    fn the_figures_of_rados_df_have_a_least_width() {
        let text = named_figures(vec!["POOL_NAME", "USED"], [vec!["data".to_owned(), "0 B".to_owned()]], 9);
        assert_eq!(text, "POOL_NAME      USED\ndata            0 B\n");
    }
}
