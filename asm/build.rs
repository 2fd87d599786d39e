//! Assembles the `.S` files.

fn main() {
    let target = |key: &str| std::env::var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default();
    let architecture = target("ARCH");
    if !["x86_64", "aarch64"].contains(&&*architecture) || target("OS") != "linux" {
        println!("cargo::error=tickwarp runs only on Linux, on x86-64 and ARM64");
        return;
    }
    println!("cargo::rerun-if-changed=src");
    let files = ["switch.S", "trampoline.S"].map(|file| format!("src/{architecture}/{file}"));
    cc::Build::new().files(files).compile("tickwarp_asm");
}
