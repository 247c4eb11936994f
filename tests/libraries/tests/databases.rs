//! `redis`, `postgres`, libpq, `diesel` and `mysql`.

use crate::*;
use mysql::prelude::Queryable;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::Mutex;

fn redis() -> redis::Connection {
    redis::Client::open(format!("redis://127.0.0.1:{}", port("FIBRELOOM_TEST_REDIS")))
        .unwrap()
        .get_connection()
        .unwrap()
}

fn blpop(
    connection: &mut redis::Connection,
    key: &str,
    seconds: u32,
) -> redis::RedisResult<Option<(String, usize)>> {
    redis::cmd("BLPOP").arg(key).arg(seconds).query(connection)
}

#[test]
fn five_thousand_redis_clients_in_blpop() {
    test(|| {
        overlapping(5000, |index| {
            let (mut connection, key) = (redis(), format!("queue-{}-{index}", std::process::id()));
            assert_eq!(blpop(&mut connection, &key, 1).unwrap(), None);
            redis::cmd("RPUSH").arg(&key).arg(index).exec(&mut connection).unwrap();
            assert_eq!(blpop(&mut connection, &key, 1).unwrap(), Some((key, index)));
        });
    });
}

#[test]
fn a_deadline_on_redis() {
    test(|| {
        for dispatcher in blocking_dispatchers() {
            let mut connection = redis();
            let error =
                interrupted(&dispatcher, || blpop(&mut connection, "never", 0)).unwrap_err();
            assert!(error.is_io_error() && error.to_string().contains("os error 125"), "{error}");
        }
    });
}

/// The server takes 100 connections, so the tests that use many take turns.
static SERVER: Mutex<()> = Mutex::new(());

fn with_postgres(variables: Env, body: impl FnOnce()) {
    let _turn = SERVER.lock();
    isolated(variables, body);
}

fn settings() -> String {
    format!("host=127.0.0.1 port={} user=postgres sslmode=disable", port("FIBRELOOM_TEST_POSTGRES"))
}

fn postgres() -> postgres::Client {
    postgres::Client::connect(&settings(), postgres::NoTls).unwrap()
}

#[link(name = "pq")]
unsafe extern "C" {
    fn PQconnectdb(settings: *const c_char) -> *mut c_void;
    fn PQexec(connection: *mut c_void, query: *const c_char) -> *mut c_void;
    fn PQgetvalue(result: *mut c_void, row: c_int, column: c_int) -> *const c_char;
    fn PQerrorMessage(connection: *mut c_void) -> *const c_char;
    fn PQclear(result: *mut c_void);
    fn PQfinish(connection: *mut c_void);
}

struct Libpq(*mut c_void);

// SAFETY: libpq lets a connection move between threads.
unsafe impl Send for Libpq {}

impl Libpq {
    fn connect() -> Self {
        // SAFETY: the string ends in a zero.
        Self(unsafe { PQconnectdb(CString::new(settings()).unwrap().as_ptr()) })
    }

    fn value(&mut self, query: &str) -> Result<String, String> {
        // SAFETY: the connection is open, and each string is copied before it is freed.
        unsafe {
            let text = |text: *const c_char| CStr::from_ptr(text).to_string_lossy().into_owned();
            let result = PQexec(self.0, CString::new(query).unwrap().as_ptr());
            let value = PQgetvalue(result, 0, 0);
            (
                if value.is_null() { Err(text(PQerrorMessage(self.0))) } else { Ok(text(value)) },
                PQclear(result),
            )
                .0
        }
    }
}

impl Drop for Libpq {
    fn drop(&mut self) {
        // SAFETY: the connection is not used again.
        unsafe { PQfinish(self.0) };
    }
}

#[test]
fn eighty_connections_in_pg_sleep() {
    let query = |index| format!("SELECT {index}::text, pg_sleep(1)");
    let expected = Vec::from_iter((0..80).map(|index| index.to_string()));
    with_postgres(ONE_CARRIER, || {
        assert_eq!(
            overlapping(80, |index| postgres()
                .query_one(&query(index), &[])
                .unwrap()
                .get::<_, String>(0)),
            expected
        );
    });
    with_postgres(ONE_CARRIER, || {
        assert_eq!(
            overlapping(80, |index| Libpq::connect().value(&query(index)).unwrap()),
            expected
        )
    });
}

/// Makes connections for `r2d2`, a pool written for threads.
struct Connector<C>(fn() -> C);

impl<C: Send + 'static> r2d2::ManageConnection for Connector<C> {
    type Connection = C;
    type Error = std::convert::Infallible;

    fn connect(&self) -> Result<C, Self::Error> {
        Ok(self.0())
    }

    fn is_valid(&self, _: &mut C) -> Result<(), Self::Error> {
        Ok(())
    }

    fn has_broken(&self, _: &mut C) -> bool {
        false
    }
}

fn through_a_pool<C: Send + 'static>(connect: fn() -> C, value: fn(&mut C, &str) -> String) {
    with_postgres(TWO_CARRIERS, || {
        let (pool, gauge) = (
            r2d2::Pool::builder()
                .max_size(20)
                .connection_timeout(FOREVER)
                .build(Connector(connect))
                .unwrap(),
            Gauge::default(),
        );
        many(10_000, |index| {
            let mut connection = pool.get().unwrap();
            assert_eq!(
                gauge.during(|| value(
                    &mut connection,
                    &format!("SELECT {index}::text, pg_sleep(0.001)")
                )),
                index.to_string()
            );
        });
        assert_eq!(gauge.peak(), 20);
        assert_few_threads(8);
    });
}

#[test]
fn ten_thousand_tasks_through_a_pool_of_twenty() {
    through_a_pool(postgres, |client, query| client.query_one(query, &[]).unwrap().get(0));
    through_a_pool(Libpq::connect, |connection, query| connection.value(query).unwrap());
}

#[test]
fn a_deadline_on_libpq() {
    with_postgres(TWO_CARRIERS, || {
        for dispatcher in blocking_dispatchers() {
            let mut connection = Libpq::connect();
            let error =
                interrupted(&dispatcher, || connection.value("SELECT pg_sleep(3)")).unwrap_err();
            assert!(error.contains("Operation canceled"), "{error}");
        }
    });
}

fn diesel_value(connection: &mut diesel::PgConnection, text: &str) -> diesel::QueryResult<String> {
    diesel::RunQueryDsl::get_result(
        diesel::select(diesel::dsl::sql::<diesel::sql_types::Text>(text)),
        connection,
    )
}

#[test]
fn diesel_overlaps_and_obeys_a_deadline() {
    let connect = || <diesel::PgConnection as diesel::Connection>::establish(&settings()).unwrap();
    with_postgres(ONE_CARRIER, || {
        let values = overlapping(80, |index| {
            diesel_value(&mut connect(), &format!("{index}::text FROM pg_sleep(1)")).unwrap()
        });
        assert!(values.into_iter().eq((0..80).map(|index| index.to_string())));
        for dispatcher in blocking_dispatchers() {
            let mut connection = connect();
            assert!(
                interrupted(&dispatcher, || diesel_value(
                    &mut connection,
                    "'late' FROM pg_sleep(3)"
                ))
                .is_err()
            );
            assert!(diesel_value(&mut connection, "'next'").is_err());
        }
    });
}

#[test]
fn a_deadline_on_postgres_and_on_a_pools_checkout() {
    with_postgres(TWO_CARRIERS, || {
        abandoned(|| postgres().execute("SELECT pg_sleep(3)", &[]));
        let pool = r2d2::Pool::builder()
            .max_size(1)
            .connection_timeout(FOREVER)
            .build(Connector(|| ()))
            .unwrap();
        let _taken = pool.get();
        abandoned(move || pool.get().is_ok());
    });
}

fn mariadb() -> mysql::OptsBuilder {
    let options = mysql::OptsBuilder::new()
        .ip_or_hostname(Some("127.0.0.1"))
        .tcp_port(port("FIBRELOOM_TEST_MARIADB"));
    options.user(Some("root")).prefer_socket(false)
}

#[test]
fn three_hundred_mysql_connections_in_sleep() {
    test(|| {
        let query = |index| {
            mysql::Conn::new(mariadb())
                .unwrap()
                .query_first(format!("SELECT {index} + SLEEP(1)"))
                .unwrap()
        };
        assert_eq!(overlapping(300, query), Vec::from_iter((0..300usize).map(Some)));
    });
}

#[test]
fn an_interrupted_mysql_connection_never_gives_its_next_user_the_earlier_row() {
    test(|| {
        for (dispatcher, checks_health) in blocking_dispatchers().into_iter().zip([true, false]) {
            let one =
                mysql::PoolOpts::new().with_constraints(mysql::PoolConstraints::new(1, 1).unwrap());
            let pool = mysql::Pool::new(
                mariadb()
                    .pool_opts(one.with_check_health(checks_health).with_reset_connection(false)),
            )
            .unwrap();
            let ask =
                |query: &str| pool.get_conn().and_then(|mut it| it.query_first::<u32, _>(query));
            assert!(interrupted(&dispatcher, || ask("SELECT 1 + SLEEP(0.5)")).is_err());
            nap(600);
            let next = ask("SELECT 2");
            assert!(matches!(next, Ok(Some(2))) || !checks_health && next.is_err(), "{next:?}");
        }
    });
}
