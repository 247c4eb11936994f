//! `ureq`, `reqwest`, OpenSSL and libcurl, against a server on virtual threads in the same process.

use crate::*;
use openssl::ssl::{SslAcceptor, SslConnector, SslMethod};
use openssl::x509::X509;
use std::ffi::{CString, c_int, c_void};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;

/// Answers `GET /N` with `N` after a second, and `GET /never` not at all.
fn answer(stream: impl Read + Write) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let head: Vec<String> =
        stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let body = head.first().and_then(|line| line.split([' ', '/']).nth(2)).unwrap_or_default();
    std::thread::sleep(if body == "never" { FOREVER } else { ms(1000) });
    stream.get_mut().write_all(
        format!(
            "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
        .as_bytes(),
    )
}

fn serve(tls: Option<Arc<SslAcceptor>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    // SAFETY: the call takes no pointers.
    unsafe { libc::listen(listener.as_raw_fd(), 4096) };
    let url = format!(
        "{}://{}",
        if tls.is_some() { "https" } else { "http" },
        listener.local_addr().unwrap()
    );
    spawn(move || {
        for (stream, tls) in listener.incoming().flatten().zip(std::iter::repeat(tls)) {
            spawn(move || match tls {
                Some(tls) => answer(tls.accept(stream).unwrap()),
                None => answer(stream),
            });
        }
    });
    url
}

fn self_signed() -> (Arc<SslAcceptor>, X509) {
    use openssl::{asn1::Asn1Time, ec, hash::MessageDigest, nid::Nid, pkey::PKey, x509};
    let make = || -> Result<_, openssl::error::ErrorStack> {
        let key = PKey::from_ec_key(ec::EcKey::generate(&*ec::EcGroup::from_curve_name(
            Nid::X9_62_PRIME256V1,
        )?)?)?;
        let (mut name, mut certificate) = (x509::X509Name::builder()?, X509::builder()?);
        name.append_entry_by_text("CN", "test")?;
        let name = name.build();
        certificate.set_version(2)?;
        certificate.set_subject_name(&name)?;
        certificate.set_issuer_name(&name)?;
        certificate.set_pubkey(&key)?;
        certificate.set_not_before(&*Asn1Time::from_unix(0)?)?;
        certificate.set_not_after(&*Asn1Time::days_from_now(1)?)?;
        let address = x509::extension::SubjectAlternativeName::new()
            .ip("127.0.0.1")
            .build(&certificate.x509v3_context(None, None))?;
        certificate.append_extension(address)?;
        certificate.sign(&key, MessageDigest::sha256())?;
        let (certificate, mut acceptor) =
            (certificate.build(), SslAcceptor::mozilla_intermediate_v5(SslMethod::tls())?);
        acceptor.set_private_key(&key)?;
        acceptor.set_certificate(&certificate)?;
        Ok((Arc::new(acceptor.build()), certificate))
    };
    make().unwrap()
}

fn agent(trusted: Option<&X509>) -> ureq::Agent {
    use ureq::tls::{Certificate, RootCerts, TlsConfig, TlsProvider};
    let roots = trusted.map(|trusted| Certificate::from_der(&trusted.to_der().unwrap()).to_owned());
    let tls = TlsConfig::builder()
        .provider(TlsProvider::NativeTls)
        .root_certs(RootCerts::from(roots))
        .build();
    ureq::Agent::config_builder().proxy(None).tls_config(tls).build().into()
}

fn check_two_thousand(url: &str, get: impl Fn(&str) -> String + Sync) {
    overlapping(2000, |index| assert_eq!(get(&format!("{url}/{index}")), index.to_string()));
}

#[test]
fn ureq_over_http_and_tls() {
    for (carriers, secure) in [(ONE_CARRIER, false), (TWO_CARRIERS, true)] {
        isolated(carriers, || {
            let (tls, certificate) = secure.then(self_signed).unzip();
            let (agent, server) = (agent(certificate.as_ref()), serve(tls));
            let get =
                |url: &str| agent.get(url).call().unwrap().body_mut().read_to_string().unwrap();
            // Until one call has got that far, ureq loads the system's certificates for each.
            get(&format!("{server}/0"));
            check_two_thousand(&server, get);
        });
    }
}

#[test]
fn a_deadline_on_ureq() {
    test(|| {
        let (url, agent) = (serve(None), agent(None));
        for dispatcher in blocking_dispatchers() {
            let error =
                interrupted(&dispatcher, || agent.get(format!("{url}/never")).call().map(drop))
                    .unwrap_err();
            assert_eq!(error.into_io().raw_os_error(), Some(libc::ECANCELED));
        }
    });
}

#[test]
fn an_openssl_handshake_fits_on_the_smallest_stack() {
    isolated(&[TWO_CARRIERS[0], ("FIBRELOOM_STACK_SIZE", "1")], || {
        on_fibre(|| {
            let (tls, certificate) = self_signed();
            let (url, mut connector) =
                (serve(Some(tls)), SslConnector::builder(SslMethod::tls()).unwrap());
            connector.cert_store_mut().add_cert(certificate).unwrap();
            let stream = connector
                .build()
                .connect("127.0.0.1", TcpStream::connect(&url["https://".len()..]).unwrap())
                .unwrap();
            assert_eq!(stream.ssl().version_str(), "TLSv1.3");
        });
    });
}

type SetOption = unsafe extern "C" fn(*mut c_void, c_int, ...) -> c_int;

#[link(name = "curl")]
unsafe extern "C" {
    fn curl_easy_init() -> *mut c_void;
    fn curl_easy_setopt(handle: *mut c_void, option: c_int, ...) -> c_int;
    fn curl_easy_perform(handle: *mut c_void) -> c_int;
    fn curl_easy_cleanup(handle: *mut c_void);
}

struct Curl {
    init: unsafe extern "C" fn() -> *mut c_void,
    set: SetOption,
    perform: unsafe extern "C" fn(*mut c_void) -> c_int,
    cleanup: unsafe extern "C" fn(*mut c_void),
}

impl Curl {
    fn get(&self, url: &str) -> String {
        const OPTIONS: [c_int; 4] = [10002, 10004, 20011, 10001];
        unsafe extern "C" fn append(
            data: *const u8,
            _: usize,
            length: usize,
            body: *mut Vec<u8>,
        ) -> usize {
            // SAFETY: libcurl passes its data, and the vector from below.
            unsafe { (*body).extend(std::slice::from_raw_parts(data, length)) };
            length
        }
        let (url, mut body, [address, proxy, on_data, data]) =
            (CString::new(url).unwrap(), Vec::<u8>::new(), OPTIONS);
        // SAFETY: each option gets the type that it takes, and the handle is freed once.
        unsafe {
            let handle = (self.init)();
            (self.set)(handle, address, url.as_ptr());
            (self.set)(handle, proxy, c"".as_ptr());
            (self.set)(handle, on_data, append as *const c_void);
            (self.set)(handle, data, &raw mut body);
            assert_eq!((self.perform)(handle), 0);
            (self.cleanup)(handle);
        }
        String::from_utf8(body).unwrap()
    }
}

#[test]
fn libcurl_linked() {
    let curl = Curl {
        init: curl_easy_init,
        set: curl_easy_setopt,
        perform: curl_easy_perform,
        cleanup: curl_easy_cleanup,
    };
    isolated(ONE_CARRIER, || check_two_thousand(&serve(None), |url| curl.get(url)));
}

#[test]
fn libcurl_loaded_by_a_task() {
    // Another build than the linked one, so that it really is loaded late.
    const LIBRARY: &str = "libcurl-gnutls.so.4";
    isolated(ONE_CARRIER, || {
        // SAFETY: those are the functions' types.
        let curl = on_fibre(|| unsafe {
            let (init, set) =
                (symbol(LIBRARY, c"curl_easy_init"), symbol(LIBRARY, c"curl_easy_setopt"));
            Curl {
                init,
                set,
                perform: symbol(LIBRARY, c"curl_easy_perform"),
                cleanup: symbol(LIBRARY, c"curl_easy_cleanup"),
            }
        });
        check_two_thousand(&serve(None), |url| curl.get(url));
    });
}

#[test]
fn reqwests_blocking_client() {
    test(|| {
        let (url, client) = (
            serve(None),
            reqwest::blocking::Client::builder().no_proxy().timeout(None).build().unwrap(),
        );
        check_two_thousand(&url, |url| client.get(url).send().unwrap().text().unwrap());
        abandoned(move || client.get(format!("{url}/never")).send());
    });
}
