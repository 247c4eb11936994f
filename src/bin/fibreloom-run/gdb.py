"""Shows fibreloom's tasks in gdb. Load it with `source FILE.py`, or `gdb -x FILE.py`.

    info tasks          lists the tasks
    task ID COMMAND     runs a command, such as `bt full`, on one task's stack
    task all COMMAND    runs it on each task's
    gcore-tasks FILE    is `gcore` for a process with more than a thousand tasks

It only reads memory, so it works on a core file, and it needs no debug information to find tasks.
"""

import bisect
import collections
import contextlib
import os
import re
import struct

import gdb
import gdb.FrameDecorator
import gdb.unwinder

# These mirror `diagnostics/debugger.rs`, `Header::LAYOUT` and `fibre/stack/directory.rs`.
VERSION = 1
Table = collections.namedtuple(
    "Table",
    "version slabs reasons reasons_length id name state turn kind reason address awaited continuation continuation_size size",
)
Slab = collections.namedtuple("Slab", "next stacks first_stack stack_stride first_owner owner_stride")
PARKED = 2
BLOCKING = 1
AWAITED_BITS = 60
PTHREAD_MUTEX, MUTEX, TASK, THREAD = 1, 2, 3, 4
MUTEX_OWNER_OFFSET = 8
THREAD_BIT = 1 << 63
ARC_COUNTS_SIZE = 16
HIGHEST_THREAD_ID = 1 << 22
WITH_DESCRIPTOR = ("read", "write")
WITH_ADDRESS = ("futex", "lock", "condition variable", "semaphore", "permit")

# What corosensei pushes as a fibre suspends, and the bytes that this takes. The function around the
# switch has saved the other registers, and its unwind information says where.
Switch = collections.namedtuple("Switch", "registers size sp pc")
SWITCHES = {
    "i386:x86-64": Switch(("rip", "rbx", "rbp"), 24, "rsp", "rip"),
    "aarch64": Switch(("x19", "x29", "pc"), 32, "sp", "pc"),
}

RUNTIME_NAME = re.compile(r"[<&]*(\w+ as )?(fibreloom|corosensei|scopeguard|std|core|alloc|__rustc)::|__rust_")
RUNTIME_FILE = re.compile(r"(^|/)library/(std|core|alloc)/src/|/(corosensei|scopeguard)-[0-9]")
SYSTEM_LIBRARY = re.compile(r"/(libc\.so|ld-linux|libgcc_s)[^/]*$")


def read(address, length):
    return bytes(gdb.selected_inferior().read_memory(address, length))


def words(address, count):
    return struct.unpack(f"<{count}Q", read(address, 8 * count))


def printable(text):
    """Escapes whatever could start a line or give orders to a terminal, or that gdb cannot print."""
    text = "".join(it if it.isprintable() else it.encode("unicode_escape").decode() for it in text)
    charset = gdb.host_charset() if hasattr(gdb, "host_charset") else "ascii"
    return text.encode(charset, "backslashreplace").decode(charset)


def switch():
    name = gdb.selected_inferior().architecture().name()
    if name not in SWITCHES:
        raise gdb.GdbError(f"There are no fibres on {name}.")
    return SWITCHES[name]


def tables():
    """Each copy of the runtime in the process, and its library if it is not in the program."""
    if not gdb.selected_inferior().threads():
        raise gdb.GdbError("There is no process and no core file.")
    listing = gdb.execute("info files", to_string=True)
    found = dict(re.findall(r"(0x[0-9a-f]+) - 0x[0-9a-f]+ is \.fibreloom(?: in (.*))?$", listing, re.MULTILINE))
    if not found:
        raise gdb.GdbError("This process does not use fibreloom, or gdb has not found its files.")
    for address, library in found.items():
        table = Table(*words(int(address, 16), len(Table._fields)))
        if table.version != VERSION:
            raise gdb.GdbError("This script is for another version of fibreloom. Get it with `fibreloom-run --gdb-script`.")
        yield table, library


class Task:
    def __init__(self, table, reasons, owner, stack):
        header = read(owner, table.size)

        def field(form, offset):
            return struct.unpack_from("<" + form, header, offset)

        self.stack = stack
        (self.id,) = field("Q", table.id)
        name, length = field("2Q", table.name)
        self.name = read(name + ARC_COUNTS_SIZE, length).decode(errors="replace") if name and length else None
        self.is_parked = field("I", table.state) == (PARKED,)
        self.is_blocking = field("B", table.kind) == (BLOCKING,)
        (self.thread_id,) = field("I", table.turn)
        reason, self.descriptor = field("Ii", table.reason)
        self.reason = reasons[reason]
        (self.address,) = field("Q", table.address)
        self.awaited, _, self.lock_id = field("QII", table.awaited)
        self.continuation = field(f"{table.continuation_size // 8}Q", table.continuation)
        self.thread = None
        self.host = None
        self.saved_sp = None

    def __str__(self):
        return f"{self.id} '{printable(self.name)}'" if self.name else str(self.id)

    def state(self):
        if self.host:
            return f"blocked with task {self.host.id}"
        if self.is_parked:
            return "blocked" if self.is_blocking else "suspended"
        return f"running on thread {self.thread.num}" if self.thread else "ready"

    def registers(self):
        layout = switch()
        registers = dict(zip(layout.registers, words(self.saved_sp, 3)))
        registers[layout.sp] = self.saved_sp + layout.size
        return registers


class Tasks:
    """The tasks that have a fibre, as they are at this stop."""

    def __init__(self):
        self.all, self.launchers = [], set()
        for table, library in tables():
            self.launchers.add(library)
            self.all += self.walk(table)
        self.all.sort(key=lambda task: task.id)
        self.by_stack = sorted(self.all, key=lambda task: task.stack.start)
        self.starts = [task.stack.start for task in self.by_stack]
        self.by_lock_id = {task.lock_id: task for task in self.all if task.lock_id}
        self.find_threads()
        for task in self.all:
            if not task.thread:
                self.find_saved_stack_pointer(task)
        for task in self.all:
            confined = task.saved_sp and self.owner_of(task.saved_sp)
            if confined and confined is not task:
                confined.host, confined.saved_sp = task, task.saved_sp

    @staticmethod
    def walk(table):
        reasons = read(table.reasons, table.reasons_length).decode().splitlines()
        (entry,) = words(table.slabs, 1)
        while entry:
            slab = Slab(*words(entry, len(Slab._fields)))
            for index in range(slab.stacks):
                start = slab.first_stack + index * slab.stack_stride
                # A damaged task must not hide the others.
                try:
                    (owner,) = words(slab.first_owner + index * slab.owner_stride, 1)
                    if owner:
                        yield Task(table, reasons, owner, range(start, start + slab.stack_stride))
                except (gdb.MemoryError, IndexError, OverflowError):
                    print(f"The task on the stack at {start:#x} cannot be read.")
            entry = slab.next

    def owner_of(self, address):
        index = bisect.bisect_right(self.starts, address) - 1
        return self.by_stack[index] if index >= 0 and address in self.by_stack[index].stack else None

    def find_threads(self):
        """A task that runs has its thread's id, unless it is confined, or is inside a switch."""
        # In a core, gdb also lists each fibre's thread-locals as a thread, which has no registers.
        everyone = gdb.selected_inferior().threads()
        threads = {thread.ptid[1]: thread for thread in everyone if thread.ptid[1] <= HIGHEST_THREAD_ID}
        for task in self.all:
            task.thread = threads.get(task.thread_id)
        with keeping_selection():
            for thread in threads.values():
                thread.switch()
                task = self.owner_of(int(gdb.newest_frame().read_register("sp")))
                if task:
                    task.thread = thread

    def find_saved_stack_pointer(self, task):
        """Of the fibre's words that point into its stack, this is the lowest but for the stack's own
        start. If the task has parked from inside a confined task, it points into that one's stack."""
        inside = [word for word in task.continuation if word % 8 == 0 and word != task.stack.start and self.owner_of(word)]
        if task.is_parked and task.is_blocking:
            inside = [word for word in inside if word not in task.stack] or inside
        else:
            inside = [word for word in inside if word in task.stack]
        task.saved_sp = min(inside, default=None)

    def wait_of(self, task):
        if not task.is_parked:
            return ""
        text = task.reason
        if task.reason in WITH_DESCRIPTOR:
            text += f" on descriptor {task.descriptor}"
        elif task.reason in WITH_ADDRESS:
            text += f" at {task.address:#x}"
        kind, value = divmod(task.awaited, 1 << AWAITED_BITS)
        with contextlib.suppress(gdb.MemoryError):
            if kind == PTHREAD_MUTEX:
                (owner,) = struct.unpack("<I", read(value + MUTEX_OWNER_OFFSET, 4))
                if owner:
                    text += f", held by task {self.by_lock_id[owner].id}" if owner in self.by_lock_id else f", held by LWP {owner}"
            elif kind == MUTEX:
                (holder,) = words(value, 1)
                if holder:
                    text += f", held by LWP {holder - THREAD_BIT}" if holder & THREAD_BIT else f", held by task {holder}"
            elif kind in (TASK, THREAD):
                text += f", for task {value}" if kind == TASK else f", for LWP {value}"
        return text


@contextlib.contextmanager
def keeping_selection():
    thread, level = gdb.selected_thread(), gdb.selected_frame().level()
    try:
        yield
    finally:
        thread.switch()
        frame = gdb.newest_frame()
        while frame.level() < level and frame.older():
            frame = frame.older()
        frame.select()


class TaskUnwinder(gdb.unwinder.Unwinder):
    """Makes a task's innermost frame seem to be the caller of a thread's. A core file's registers
    cannot be set, and this leaves a live process's alone too."""

    FrameId = collections.namedtuple("FrameId", "sp pc")

    def __init__(self):
        super().__init__("fibreloom")
        self.host = None
        self.registers = None

    def __call__(self, pending):
        if self.registers is None:
            return None
        layout = switch()
        sp, pc = pending.read_register(layout.sp), pending.read_register(layout.pc)
        if (int(sp), int(pc)) != self.host:
            return None

        def value(number):
            return gdb.Value(number).cast(sp.type)

        # gdb stops at a caller whose frame is below its callee's.
        info = pending.create_unwind_info(self.FrameId(value(self.registers[layout.sp] - 16), pc))
        for name, number in self.registers.items():
            info.add_saved_register(name, value(number))
        return info


def short_name(frame):
    """The function's name without its generic arguments, which can run to pages, or Rust's hash."""
    return re.sub(r"(?<=[\w}])<.*>|::h[0-9a-f]{16}$", "", frame.name())


class ShortName(gdb.FrameDecorator.FrameDecorator):
    def function(self):
        frame = self.inferior_frame()
        return short_name(frame) if frame.name() else super().function()


class UsersFilter:
    """Shortens a task's backtrace to the user's frames, and the call that the innermost has made.
    A running task also keeps all that is inside that call, since it may have crashed there."""

    name, priority, enabled = "fibreloom", 1 << 20, False

    def filter(self, frames):
        return (ShortName(frame) for frame in frames if self.shows(frame.inferior_frame()))

    @contextlib.contextmanager
    def on(self, task, innermost, places):
        users = places.users_frame(innermost)
        first = innermost.level() if task.thread else max(innermost.level(), users.level() - 1)
        last = users.level() if places.is_users(users) else float("inf")
        self.shows = lambda frame: first <= frame.level() and (frame.level() <= last or places.is_users(frame))
        self.enabled = True
        try:
            yield users
        finally:
            self.enabled = False


UNWINDER, FILTER = TaskUnwinder(), UsersFilter()
gdb.unwinder.register_unwinder(None, UNWINDER, replace=True)
gdb.frame_filters[FILTER.name] = FILTER


@contextlib.contextmanager
def on_stack_of(task):
    """Gives the task's innermost frame. The caller must restore the selection afterwards."""
    if task.thread:
        task.thread.switch()
        yield gdb.newest_frame()
        return
    if task.saved_sp is None:
        raise gdb.GdbError(f"Task {task} is in the middle of a switch.")
    layout, host = switch(), gdb.newest_frame()
    UNWINDER.host = (int(host.read_register(layout.sp)), int(host.read_register(layout.pc)))
    try:
        UNWINDER.registers = task.registers()
        gdb.invalidate_cached_frames()
        frame = gdb.newest_frame()
        while frame and int(frame.read_register(layout.sp)) != UNWINDER.registers[layout.sp]:
            frame = frame.older()
        if not frame:
            raise gdb.GdbError(f"The stack of task {task} cannot be read. If this core is from gcore, try gcore-tasks.")
        yield frame
    finally:
        UNWINDER.registers = None
        gdb.invalidate_cached_frames()


class Places:
    """Finds the innermost of a task's frames that is the user's.

    gdb takes milliseconds to unwind a stack. So a stack that has the same return addresses in the
    same places as an earlier one is taken to be at the same line.
    """

    def __init__(self, launchers):
        self.launchers = launchers
        self.own_folder = None
        self.known = collections.defaultdict(list)

    def frames(self, frame):
        while frame:
            yield frame
            frame = frame.older()

    def is_users(self, frame):
        library, symtab = gdb.solib_name(frame.pc()), frame.find_sal().symtab
        file = symtab.fullname() if symtab else ""
        if self.own_folder is None and "/src/fibre/" in file and not RUNTIME_FILE.search(file):
            self.own_folder = file.rpartition("/src/fibre/")[0]
        if library and (library in self.launchers and "fibreloom-run" in library or SYSTEM_LIBRARY.search(library)):
            return False
        is_own = self.own_folder and re.match(re.escape(self.own_folder) + "/(src/(?!bin/)|arch/)", file)
        is_signal = frame.type() == gdb.SIGTRAMP_FRAME
        return not (is_own or is_signal or RUNTIME_FILE.search(file) or RUNTIME_NAME.match(frame.name() or ""))

    def users_frame(self, innermost):
        return next(filter(self.is_users, self.frames(innermost)), innermost)

    @staticmethod
    def describe(frame):
        line, name = frame.find_sal(), short_name(frame) if frame.name() else f"{frame.pc():#x}"
        return printable(f"{name} at {line.symtab.filename}:{line.line}" if line.symtab else name)

    def of(self, task):
        if task.thread or task.saved_sp not in task.stack:
            with on_stack_of(task) as innermost:
                return self.describe(self.users_frame(innermost))
        alike = self.known[task.stack.stop - task.saved_sp]
        for marks, place in alike:
            stack = words(task.saved_sp, marks[-1][0] + 1)
            if all(stack[index] == address for index, address in marks):
                return place
        with on_stack_of(task) as innermost:
            users = self.users_frame(innermost)
            place, marks = self.describe(users), self.return_addresses(task, innermost, users)
        if marks:
            alike.append((marks, place))
        return place

    def return_addresses(self, task, innermost, users):
        """Each frame's return address, as far as the user's, and the index of its word."""
        marks, start = [], 0
        for frame in self.frames(innermost):
            sp = int(frame.read_register("sp"))
            end = (sp - task.saved_sp) // 8
            if sp not in task.stack or end < start:
                return None
            if end > start:
                stack = words(task.saved_sp + 8 * start, end - start)
                found = [(start + index, word) for index, word in enumerate(stack) if word == frame.pc()]
                if not found:
                    return None
                marks += found
            if frame == users:
                return marks if users != innermost else None
            start = end
        return None


class InfoTasks(gdb.Command):
    """List fibreloom's tasks: each one's id, name, state, wait and line.
Usage: info tasks"""

    def __init__(self):
        super().__init__("info tasks", gdb.COMMAND_STATUS)

    def invoke(self, argument, from_tty):
        tasks = Tasks()
        places, rows = Places(tasks.launchers), [("Id", "State", "Waits for", "Where")]
        with keeping_selection():
            for task in tasks.all:
                try:
                    place = places.of(task)
                except (gdb.error, gdb.GdbError) as error:
                    place = f"({error})"
                rows.append((str(task), task.state(), tasks.wait_of(task), place))
        widths = [min(48, max(len(row[column]) for row in rows)) for column in range(3)] + [0]
        for row in rows:
            print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)))
        print(f"{len(tasks.all)} tasks have a fibre.")


class TaskCommand(gdb.Command):
    """Run a command on the stack of one of fibreloom's tasks, or of each.
Usage: task ID COMMAND
       task all COMMAND
The innermost frame of your own code is selected, so `task 7 info locals` shows its variables.
For another, use `task 7 frame apply level 12 info locals`. `task 7 bt` leaves out the frames of
the runtime, std and libc, and `task 7 bt -no-filters` has them all, after a thread's frame #0."""

    def __init__(self):
        super().__init__("task", gdb.COMMAND_STACK)

    def invoke(self, argument, from_tty):
        self.dont_repeat()
        wanted, _, command = argument.strip().partition(" ")
        if not command or not (wanted == "all" or wanted.isdecimal()):
            raise gdb.GdbError("Usage: task ID COMMAND, or task all COMMAND")
        tasks = Tasks()
        chosen = [task for task in tasks.all if wanted == "all" or task.id == int(wanted)]
        if not chosen and wanted != "all":
            raise gdb.GdbError(f"No task {wanted} has a fibre. See `info tasks`.")
        places = Places(tasks.launchers)
        with keeping_selection():
            for task in chosen:
                print(f"\nTask {task} ({': '.join(filter(None, [task.state(), tasks.wait_of(task)]))}):")
                try:
                    with on_stack_of(task) as innermost, FILTER.on(task, innermost, places) as users:
                        users.select()
                        gdb.execute(command)
                except (gdb.error, gdb.GdbError) as error:
                    if wanted != "all":
                        raise gdb.GdbError(str(error)) from None
                    print(error)


class GcoreTasks(gdb.Command):
    """Save a core file that holds the stack of every one of fibreloom's tasks.
Usage: gcore-tasks FILE
Plain `gcore` writes zeroes for a mapping with a guard marker in it, which this then fills in."""

    PT_LOAD = 1

    def __init__(self):
        super().__init__("gcore-tasks", gdb.COMMAND_FILES, gdb.COMPLETE_FILENAME)

    def invoke(self, argument, from_tty):
        self.dont_repeat()
        if not argument:
            raise gdb.GdbError("Usage: gcore-tasks FILE")
        tasks = Tasks()
        gdb.execute("gcore " + argument)
        with open(os.path.expanduser(argument), "r+b") as core:
            segments = sorted(self.segments(core))
            for task in tasks.all:
                start, contents = self.used_part(task)
                address, size, offset = segments[bisect.bisect_right(segments, (start + 1,)) - 1]
                if address <= start and start + len(contents) <= address + size:
                    core.seek(offset + start - address)
                    core.write(contents)
                else:
                    print(f"The core has no room for the stack of task {task}.")

    def used_part(self, task):
        if task.saved_sp in task.stack:
            return task.saved_sp, read(task.saved_sp, task.stack.stop - task.saved_sp)
        # Where the stack ends is not known, so this reads down to its guard.
        start, pages, page = task.stack.stop, [], 4096
        with contextlib.suppress(gdb.MemoryError):
            while start > task.stack.start:
                pages.append(read(start - page, page))
                start -= page
        return start, b"".join(reversed(pages))

    def segments(self, core):
        """The address, the size and the offset in the file of each part of memory."""
        programs, sections, size, count = struct.unpack("<32xQQ6xHH", core.read(58))
        if count == 0xFFFF:
            core.seek(sections + 44)
            (count,) = struct.unpack("<I", core.read(4))
        core.seek(programs)
        for _ in range(count):
            kind, offset, address, length = struct.unpack_from("<I4xQQ8xQ", core.read(size))
            if kind == self.PT_LOAD:
                yield address, length, offset


InfoTasks()
TaskCommand()
GcoreTasks()
