//! `crossward id convert` as a command. `src/convert` tests what it reads.

use std::process::Command;

use crate::support::*;

fn convert(demo: &Demo, more: &[&str]) -> Command {
    let arguments = ["id", "convert", "--kind", "patient", "--system", SSN, "--column", "ssn"];
    demo.command("psychiatric", &[&arguments, more].concat())
}

#[test]
fn a_file_goes_to_local_ids_to_a_new_key_and_back() {
    let demo = Demo::start();
    let (file, table) = (demo.path("people.csv"), |id: &str| format!("name;SSN\r\nAlice;{id}"));
    demo.write("people.csv", &table(ALICE));
    let piped = succeeds(convert(&demo, &["-"]).stdin(std::fs::File::open(&file).unwrap()));
    assert_eq!(piped, table(&demo.b1()));
    assert_eq!(succeeds(&mut convert(&demo, &[&file, "-o", &file])), "");
    assert_eq!(demo.read("people.csv"), piped);

    for step in ["rotate", "promote"] {
        succeeds(&mut crate::keys::keys(&demo, &[step]));
    }
    assert_ne!(table(&demo.b1()), piped);
    assert_eq!(succeeds(&mut convert(&demo, &["--rekey", &file])), table(&demo.b1()));
    assert_eq!(succeeds(&mut convert(&demo, &["--reverse", &file])), table("999751405"));
}

#[test]
fn a_damaged_value_leaves_the_output_file_as_it_was() {
    let demo = Demo::start();
    demo.write("people.csv", &format!("ssn\n{}1.23E+08\n", format!("{ALICE}\n").repeat(30_000)));
    demo.write("out.csv", "earlier");
    let error =
        fails(&mut convert(&demo, &[&demo.path("people.csv"), "-o", &demo.path("out.csv")]));
    assert!(error.contains("line 30002") && !error.contains("1.23"), "{error}");
    assert_eq!(demo.read("out.csv"), "earlier");
    let printed = convert(&demo, &[&demo.path("people.csv")]).output().unwrap();
    assert!(
        !printed.status.success() && !String::from_utf8(printed.stdout).unwrap().contains("1.23")
    );
    assert!(fails(&mut convert(&demo, &["nowhere.csv"])).contains("cannot read nowhere.csv"));
}
