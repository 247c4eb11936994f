//! The shapes of work.

use std::fs::File;
use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Barrier, Condvar, Mutex, RwLock};
use std::time::Duration;
use std::{env, fs, process, thread};

/// A shape's name, its operations over all threads, and one operation.
pub const SHAPES: &[(&str, usize, Operation)] = &[
    ("echo", 100_000, |world, own, _| converse(world, own, false)),
    ("poll", 100_000, |world, own, _| converse(world, own, true)),
    ("files", 200_000, open_and_read),
    ("pread", 500_000, |world, _, round| {
        world.file.read_exact_at(&mut [0; 4096], round as u64 % 256 * 4096).unwrap();
    }),
    ("append", 300_000, |world, _, _| (&world.file).write_all(&[0; 100]).unwrap()),
    ("spawn", 20_000, |_, _, _| thread::spawn(|| ()).join().unwrap()),
    ("mutex", 1_000_000, |world, _, _| holding(world.queued.lock())),
    ("rwlock", 1_000_000, |world, _, round| {
        if round % 16 == 0 { holding(world.table.write()) } else { holding(world.table.read()) }
    }),
    ("queue", 200_000, pass_item),
    ("barrier", 100_000, |world, _, _| _ = (compute(2000), world.barrier.wait())),
    ("naps", 16_000, |_, _, _| thread::sleep(Duration::from_millis(1))),
    ("malloc", 5_000_000, |_, _, round| {
        drop(black_box(Vec::<u8>::with_capacity(16 + round * 37 % 4000)))
    }),
    ("compute", 500_000, |_, _, _| compute(1000)),
];

/// It gets the thread's index, and the count of its operations so far.
type Operation = fn(&World, usize, usize);

pub struct World {
    path: PathBuf,
    file: File,
    /// Each even thread's socket is connected to that of the next thread.
    sockets: Vec<TcpStream>,
    queued: Mutex<usize>,
    /// One for each side of the queue.
    changed: [Condvar; 2],
    table: RwLock<()>,
    barrier: Barrier,
}

fn compute(steps: usize) {
    for step in 0..steps {
        black_box(step);
    }
}

fn holding<Guard>(guard: Guard) {
    compute(100);
    drop(guard);
    compute(300);
}

fn converse(world: &World, own: usize, polls: bool) {
    let (mut socket, mut message) = (&world.sockets[own], [0; 64]);
    let asks = own.is_multiple_of(2);
    if asks {
        socket.write_all(&message).unwrap();
    }
    if polls {
        let mut entry = libc::pollfd { fd: socket.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: the entry is valid.
        assert_eq!(unsafe { libc::poll(&mut entry, 1, 60_000) }, 1);
    }
    socket.read_exact(&mut message).unwrap();
    if !asks {
        socket.write_all(&message).unwrap();
    }
}

fn open_and_read(world: &World, _: usize, _: usize) {
    let mut file = File::open(&world.path).unwrap();
    file.metadata().unwrap();
    file.read_exact(&mut [0; 4096]).unwrap();
}

fn pass_item(world: &World, own: usize, _: usize) {
    let (side, must_wait_at) = (own % 2, [0, 16][own % 2]);
    let queued = world.queued.lock().unwrap();
    let mut queued =
        world.changed[side].wait_while(queued, |queued| *queued == must_wait_at).unwrap();
    *queued = *queued + 2 * side - 1;
    world.changed[1 - side].notify_one();
    holding(queued);
}

fn connected_sockets(count: usize) -> Vec<TcpStream> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let pair = |_| {
        [TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0]
    };
    (0..count / 2).flat_map(pair).inspect(|socket| socket.set_nodelay(true).unwrap()).collect()
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the structure is valid.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The CPU time that the shape takes, from when its threads have all started.
pub fn cpu_time_of(shape: &str, threads: usize) -> Duration {
    let &(_, operations, operation) = SHAPES.iter().find(|(name, ..)| *name == shape).unwrap();
    let path = env::temp_dir().join(format!("fibreloom-shapes-{}", process::id()));
    fs::write(&path, vec![0; 1 << 20]).unwrap();
    let world = World {
        file: File::options().read(true).append(true).open(&path).unwrap(),
        path,
        sockets: connected_sockets(threads),
        queued: Mutex::new(0),
        changed: Default::default(),
        table: RwLock::new(()),
        barrier: Barrier::new(threads),
    };
    let (world, start) = (&world, &Barrier::new(threads + 1));
    let began = thread::scope(|scope| {
        for own in 0..threads {
            scope.spawn(move || {
                start.wait();
                for round in 0..operations / threads {
                    operation(world, own, round);
                }
            });
        }
        let began = cpu_time();
        start.wait();
        began
    });
    let time = cpu_time() - began;
    fs::remove_file(&world.path).unwrap();
    time
}
