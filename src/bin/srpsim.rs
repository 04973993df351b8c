fn main() -> std::process::ExitCode {
    srp::srpsim()
}
