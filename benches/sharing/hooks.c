// Counts the writes that would take a cache line from another core, if each OS thread had a core of its own.
//
// LLVM's ThreadSanitizer pass calls these at each access of the Rust code. They use neither TLS, which is a fibre's, nor
// libc, which has shims. The process has one CPU, so the table needs no lock.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/syscall.h>

// From main.rs.
extern uint8_t STEP_OF_THREAD[1 << 16];
extern uint64_t WRITES_IN_STEP[];
extern uint32_t MONITOR_THREAD;
extern bool COUNTS_LINES;

enum { LINE_BITS = 6, TABLE_BITS = 22 };

static struct line {
    uintptr_t number;
    uint32_t writer;
    bool is_read_by_others;
} lines[1 << TABLE_BITS];

static uint32_t thread_id(void) {
    long result = SYS_gettid;
    __asm__ volatile("syscall" : "+a"(result) : : "rcx", "r11");
    return result;
}

static struct line *find(uintptr_t number) {
    size_t at = number * 0x9E3779B97F4A7C15 >> (64 - TABLE_BITS);
    while (lines[at].number != number && lines[at].number != 0) at = (at + 1) % (1 << TABLE_BITS);
    lines[at].number = number;
    return &lines[at];
}

static void touch(const void *start, size_t size, bool writes) {
    if (!COUNTS_LINES || size == 0 || (uintptr_t)start - (uintptr_t)STEP_OF_THREAD < sizeof STEP_OF_THREAD) return;
    uint32_t thread = thread_id();
    if (thread == MONITOR_THREAD) return;
    for (uintptr_t number = (uintptr_t)start >> LINE_BITS; number <= ((uintptr_t)start + size - 1) >> LINE_BITS; number++) {
        struct line *line = find(number);
        if (!writes) {
            line->is_read_by_others |= line->writer != thread;
            continue;
        }
        if (line->writer != 0 && (line->writer != thread || line->is_read_by_others))
            WRITES_IN_STEP[STEP_OF_THREAD[(uint16_t)thread]]++;
        *line = (struct line){number, thread, false};
    }
}

#define PLAIN(size)                                                  \
    void __tsan_read##size(void *at) { touch(at, size, false); }     \
    void __tsan_write##size(void *at) { touch(at, size, true); }     \
    void __tsan_unaligned_read##size(void *at) { touch(at, size, false); } \
    void __tsan_unaligned_write##size(void *at) { touch(at, size, true); }

#define UPDATE(bits, name, builtin)                                                    \
    uint##bits##_t __tsan_atomic##bits##_##name(uint##bits##_t *at, uint##bits##_t value) { \
        touch(at, bits / 8, true);                                                     \
        return __atomic_##builtin(at, value, __ATOMIC_SEQ_CST);                        \
    }

#define ATOMIC(bits)                                                \
    UPDATE(bits, store, exchange_n)                                 \
    UPDATE(bits, exchange, exchange_n)                              \
    UPDATE(bits, fetch_add, fetch_add)                              \
    UPDATE(bits, fetch_sub, fetch_sub)                              \
    UPDATE(bits, fetch_and, fetch_and)                              \
    UPDATE(bits, fetch_or, fetch_or)                                \
    UPDATE(bits, fetch_xor, fetch_xor)                              \
    uint##bits##_t __tsan_atomic##bits##_load(uint##bits##_t *at) { \
        touch(at, bits / 8, false);                                 \
        return __atomic_load_n(at, __ATOMIC_SEQ_CST);               \
    }                                                               \
    uint##bits##_t __tsan_atomic##bits##_compare_exchange_val(uint##bits##_t *at, uint##bits##_t old, uint##bits##_t new) { \
        touch(at, bits / 8, true);                                  \
        return __sync_val_compare_and_swap(at, old, new);           \
    }

PLAIN(1) PLAIN(2) PLAIN(4) PLAIN(8) PLAIN(16)
ATOMIC(8) ATOMIC(16) ATOMIC(32) ATOMIC(64)

void *__tsan_memset(void *to, int byte, size_t size) {
    touch(to, size, true);
    return memset(to, byte, size);
}

void *__tsan_memmove(void *to, const void *from, size_t size) {
    touch(from, size, false);
    touch(to, size, true);
    return memmove(to, from, size);
}

void *__tsan_memcpy(void *to, const void *from, size_t size) { return __tsan_memmove(to, from, size); }
void __tsan_atomic_thread_fence(void) { __atomic_thread_fence(__ATOMIC_SEQ_CST); }
void __tsan_atomic_signal_fence(void) {}
