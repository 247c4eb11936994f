//! Waits that must end, in order, and cost no more than a thread's: `fixtures/waits.c`.

#[track_caller]
fn check(name: &str) -> usize {
    super::check_both_ways(include_str!("../../fixtures/waits.c"), name)
}

#[test]
fn readers_do_not_starve_a_writer_that_is_preferred() {
    check("writers_first");
}

#[test]
fn a_mutexs_waiters_sleep_while_an_os_thread_waits_on_a_condition() {
    assert!(check("mutex_beside_condition") < 12);
}

#[test]
fn connections_to_a_full_unix_socket_are_served_in_order() {
    check("full_backlog");
}

#[test]
fn a_reply_is_seen_at_once_beside_a_full_error_queue() {
    check("error_queue");
}

#[test]
fn a_file_that_never_polls_as_ready_can_be_read() {
    check("never_ready");
}

#[test]
fn opens_that_are_stuck_stop_no_other_file() {
    check("stuck_opens");
}

#[test]
fn a_crowd_on_one_descriptor_wakes_in_a_few_turns() {
    assert!(check("crowd") < 30);
}

#[test]
fn each_of_many_epoll_instances_gets_its_events() {
    assert!(check("many_loops") < 60);
}

#[test]
fn stacks_in_steady_use_give_their_deep_pages_back() {
    assert!(check("deep_stacks") < 12);
}

#[test]
fn a_busy_files_number_can_be_reused_unseen() {
    check("reused_number");
}
