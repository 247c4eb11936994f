//! Finds the cycles in a graph of who waits for whom.

use std::collections::{BTreeMap, BTreeSet};

/// Whom one node waits for.
pub(super) struct Needs<N> {
    pub(super) nodes: Vec<N>,
    /// Whether any one of them could end the wait. Otherwise it needs them all.
    pub(super) any_will_do: bool,
}

pub(super) type Graph<N> = BTreeMap<N, Needs<N>>;

/// Each set of nodes that can never go on, and that all wait for each other. A node that is not in
/// the graph is taken to be able to go on. In a simple cycle, each node waits for the next.
pub(super) fn find<N: Copy + Ord>(mut graph: Graph<N>) -> Vec<Vec<N>> {
    let mut waiters = BTreeMap::<N, Vec<N>>::new();
    for (&node, needs) in &graph {
        for &needed in &needs.nodes {
            waiters.entry(needed).or_default().push(node);
        }
    }
    remove_those_that_may_go_on(&mut graph, &waiters);
    // This is Kosaraju's algorithm, with the pass over the reversed graph first.
    let (mut visited, mut finished) = (BTreeSet::new(), Vec::new());
    let waiters_of = |node| waiters.get(&node).map_or(&[][..], Vec::as_slice);
    for &root in graph.keys() {
        let enter = |node| graph.contains_key(&node) && visited.insert(node);
        finished.extend(depth_first(root, waiters_of, enter));
    }
    let mut cycles = Vec::new();
    for &root in finished.iter().rev() {
        let mut members =
            depth_first(root, |node| &graph[&node].nodes, |node| visited.remove(&node));
        members.reverse();
        if let Some(first) = (0..members.len()).min_by_key(|&index| members[index])
            && (members.len() > 1 || graph[&root].nodes.contains(&root))
        {
            members.rotate_left(first);
            cycles.push(members);
        }
    }
    cycles.sort();
    cycles
}

fn remove_those_that_may_go_on<N: Copy + Ord>(graph: &mut Graph<N>, waiters: &BTreeMap<N, Vec<N>>) {
    let mut free = Vec::from_iter(waiters.keys().copied().filter(|it| !graph.contains_key(it)));
    let mut still_needed = BTreeMap::from_iter(
        graph
            .iter()
            .map(|(&node, needs)| (node, if needs.any_will_do { 1 } else { needs.nodes.len() })),
    );
    while let Some(node) = free.pop() {
        for waiter in waiters.get(&node).into_iter().flatten() {
            let left = still_needed.get_mut(waiter).expect("each waiter is in the graph");
            *left = left.saturating_sub(1);
            if *left == 0 && graph.remove(waiter).is_some() {
                free.push(*waiter);
            }
        }
    }
}

/// The nodes that `enter` lets in, each after all that were reached from it. It does not recurse,
/// since a chain of waits can be as long as there are tasks.
fn depth_first<'a, N: Copy + 'a>(
    root: N,
    next: impl Fn(N) -> &'a [N],
    mut enter: impl FnMut(N) -> bool,
) -> Vec<N> {
    let mut finished = Vec::new();
    let mut path = Vec::from_iter(enter(root).then(|| (root, next(root).iter())));
    while let Some((node, rest)) = path.last_mut() {
        if let Some(&other) = rest.find(|&&other| enter(other)) {
            path.push((other, next(other).iter()));
        } else {
            finished.push(*node);
            path.pop();
        }
    }
    finished
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cycles(edges: &[(u32, &[u32], bool)]) -> Vec<Vec<u32>> {
        let needs = |nodes: &[u32], any_will_do| Needs { nodes: nodes.into(), any_will_do };
        find(edges.iter().map(|&(node, nodes, any)| (node, needs(nodes, any))).collect())
    }

    #[test]
    fn only_cycles_with_no_way_out_are_found() {
        let ring: &[(u32, &[u32], bool)] = &[(3, &[2], false), (1, &[3], false), (2, &[1], false)];
        let rest: &[(u32, &[u32], bool)] = &[(0, &[1], false), (5, &[5], false), (6, &[7], false)];
        assert_eq!(cycles(&[ring, rest].concat()), [vec![1, 3, 2], vec![5]]);
        assert_eq!(cycles(&[(1, &[2, 9], false), (2, &[1], false)]), [[1, 2]]);
        assert!(cycles(&[(1, &[2, 9], true), (2, &[1], false)]).is_empty());
    }
}
