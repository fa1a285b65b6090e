#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pnp_obs::internals::fuzz_mavlink(bytes));
