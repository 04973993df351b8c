fn main() -> std::process::ExitCode {
    srp::srpctl()
}
