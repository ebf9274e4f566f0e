//! `create`, `insert`, `delete` and `flush`.

use super::shell::Shell;

#[test]
fn rows_go_in_and_come_out_in_key_order() {
    let shell = Shell::new();
    shell.write("rows.csv", "id,label\n3,c\n1,a\n2,b\n");
    shell.ok("create c --like rows.csv --key id");
    shell.run("insert c rows.csv").exits(0).says("Inserted 3 rows from rows.csv");
    shell.run("flush c").exits(0).says("Flushed 3 rows");
    shell.pipe("2\n", "delete c --keys -").exits(0).says("Deleted 1 key");
    shell.run("compact c --force").exits(0).says("Freed");
    assert_eq!(shell.ok("query c --format csv"), "id,label\n1,a\n3,c\n");
}
