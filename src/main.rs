//! The `crossward` command.

fn main() -> std::process::ExitCode {
    crossward::run()
}
