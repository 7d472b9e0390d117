#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| crossward_fuzz::passkey(data));
