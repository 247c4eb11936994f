//! Names, task-locals and hooks.

use crate::support::*;
use crate::task::scope::everywhere;
use fibreloom::{
    Builder, Dispatcher, Dispatchers, Restore, TaskLocal, current_task, run_blocking, scope,
    with_context, yield_now,
};
use std::cell::{Cell, RefCell};

thread_local! {
    static MIRROR: Cell<u32> = const { Cell::new(0) };
    static ORDER: RefCell<Vec<String>> = RefCell::default();
}

fn mirror(&value: &u32) -> Restore {
    let before = MIRROR.replace(value);
    Restore::new(move || MIRROR.set(before))
}

#[test]
fn children_inherit_and_inner_scopes_override() {
    static USER: TaskLocal<u32> = TaskLocal::with_hook(mirror);
    everywhere(|| {
        let seen = || (USER.get(), MIRROR.get());
        assert!(USER.ensure_present().unwrap_err().to_string().contains("`u32` is not set"));
        USER.scope(1, || {
            assert_eq!(
                (scope(|s| s.spawn(seen).join().unwrap()), spawn(seen).join().unwrap()),
                ((Some(1), 1), (Some(1), 1))
            );
            let single = Dispatcher::single_thread("single").unwrap();
            assert_eq!(USER.scope(2, || with_context(&single, seen)), (Some(2), 2));
            assert_eq!((seen(), USER.ensure_present()), ((Some(1), 1), Ok(())));
        });
        assert_eq!(seen(), (None, 0));
    });
}

#[test]
fn a_confined_task_undoes_its_hooks_in_reverse_while_it_is_suspended() {
    fn note(name: &&'static str) -> Restore {
        let name = *name;
        ORDER.with_borrow_mut(|order| order.push(format!("+{name}")));
        Restore::new(move || ORDER.with_borrow_mut(|order| order.push(format!("-{name}"))))
    }
    static OUTER: TaskLocal<&str> = TaskLocal::with_hook(note);
    static INNER: TaskLocal<&str> = TaskLocal::with_hook(note);
    static USER: TaskLocal<u32> = TaskLocal::with_hook(mirror);
    test_both(|| {
        run_blocking(|| OUTER.scope("a", || INNER.scope("b", yield_now))).unwrap();
        assert_eq!(ORDER.take().join(" "), "+a +b -b -a +a +b -b -a");
        run_blocking(|| {
            scope(|s| {
                s.spawn(|| {
                    USER.scope(5, || assert_eq!((MIRROR.set(6), yield_now(), MIRROR.get()).2, 5))
                });
                s.spawn(|| assert_eq!(MIRROR.get(), 0));
            });
        });
    });
}

#[test]
fn a_context_hook_carries_a_thread_local_everywhere() {
    test_both(|| {
        fibreloom::add_context_hook(|| Some(MIRROR.get()), mirror);
        MIRROR.set(3);
        let single = Dispatcher::single_thread("single").unwrap();
        assert_eq!(
            on_fibre(|| with_context(&single, || spawn(|| MIRROR.get()).join().unwrap())),
            3
        );
    });
}

#[test]
fn a_hook_that_panics_fails_the_task_and_drops_what_it_held() {
    let installs: [fn(&()) -> Restore; 2] =
        [|()| panic!("the hook"), |()| Restore::new(|| panic!("the hook"))];
    for (ran, install) in installs.into_iter().enumerate() {
        test_both(|| {
            fibreloom::add_context_hook(|| Some(()), install);
            let (calls, drops) = (Counter::default(), Counter::default());
            let (held, called) = (drops.on_drop(), calls.clone());
            let error = spawn(move || (called.add(), held)).join().err().unwrap();
            assert!(error.to_string().contains("the hook"), "{error}");
            assert_eq!((calls.get(), drops.get()), (ran, 1));
        });
    }
}

#[test]
fn scoped_children_inherit_the_name_and_know_their_parent() {
    test_both(|| {
        let parent = Builder::new()
            .name("request")
            .spawn(&Dispatchers::io(), || scope(|s| s.spawn(current_task).join()));
        let (id, child) = (parent.task().id(), parent.join().unwrap().unwrap().unwrap());
        assert_eq!(
            (child.name(), child.parent(), child.to_string()),
            (Some("request"), Some(id), "task 2 'request'".into())
        );
    });
}
