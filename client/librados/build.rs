//! Keeps the library mapped after `dlclose`, since its threads and its fork handler can outlive that.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
