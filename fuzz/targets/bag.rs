#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = std::env::temp_dir().join(format!("pnp_obs-fuzz-{}", std::process::id()));
    std::fs::write(&path, bytes).unwrap();
    pnp_obs::internals::fuzz_bag(&path);
    std::fs::remove_file(&path).unwrap();
});
