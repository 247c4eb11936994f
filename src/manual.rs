//! The manual. Read it in this order: [concepts], [guide], [dispatchers], [scopes], [channels],
//! [threads], [state], [testing], [compatibility], [platforms], [operations], [debugging],
//! [performance], [architecture].

/// The build script has turned the links between the pages into links between these modules.
macro_rules! pages {
    ($($page:ident),*) => {$(
        #[doc = include_str!(concat!(env!("OUT_DIR"), "/", stringify!($page), ".md"))]
        pub mod $page {}
    )*};
}

pages!(
    concepts,
    guide,
    dispatchers,
    scopes,
    channels,
    threads,
    state,
    testing,
    compatibility,
    platforms,
    operations,
    debugging,
    performance,
    architecture
);
