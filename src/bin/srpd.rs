fn main() -> std::process::ExitCode {
    srp::srpd()
}
