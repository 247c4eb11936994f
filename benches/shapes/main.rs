//! The CPU time of what threaded programs do, on virtual threads over that on OS threads:
//! `cargo bench --bench shapes [SHAPE...]`.
//!
//! Each run is a fresh process, and the two kinds take turns. The work is the same for any number
//! of threads.

#[cfg(fibres)]
mod work;

#[cfg(fibres)]
fn main() {
    use std::env;
    use std::process::Command;

    const PAIRS: usize = 5;

    let arguments = Vec::from_iter(env::args().skip(1).filter(|word| !word.starts_with("--")));
    if let [kind, shape, threads] = &arguments[..]
        && let Ok(threads) = threads.parse()
    {
        let run = || println!("{}", work::cpu_time_of(shape, threads).as_secs_f64());
        return if kind == "virtual" { fibreloom::with_virtual_threads(run) } else { run() };
    }
    let measure = |words: [&str; 3]| -> f64 {
        let output = Command::new(env::current_exe().unwrap()).args(words).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
    };
    println!("| shape | 16 threads | 1,000 threads |\n|---|---|---|");
    for &(shape, ..) in work::SHAPES {
        if arguments.is_empty() || arguments.iter().any(|wanted| wanted == shape) {
            let [few, many] = ["16", "1000"].map(|threads| {
                let ratio =
                    |_| measure(["virtual", shape, threads]) / measure(["os", shape, threads]);
                let mut ratios: [f64; PAIRS] = std::array::from_fn(ratio);
                ratios.sort_by(f64::total_cmp);
                ratios[PAIRS / 2]
            });
            println!("| `{shape}` | {few:.2} | {many:.2} |");
        }
    }
}

#[cfg(not(fibres))]
fn main() {
    println!("This target has no fibres to compare with its threads.");
}
