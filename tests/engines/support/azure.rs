//! An Azurite of the test's own, on 127.0.0.1. Every client gets its endpoint and a made-up key.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use ebbstore::Location;
use ebbstore::storage::ObjectOptions;
use ebbstore::storage::object_store::ClientOptions;
use ebbstore::storage::object_store::azure::{AzureAccessKey, AzureAuthorizer, AzureCredential};
use ebbstore::storage::object_store::client::{
    HttpConnector, HttpRequest, HttpRequestBody, ReqwestConnector,
};
use tempfile::TempDir;

use super::Process;

pub const URL: &str = "az://container/data/events";
const ACCOUNT: &str = "account";
/// "not-a-real-key", in base64.
const KEY: &str = "bm90LWEtcmVhbC1rZXk=";

pub struct Azure {
    endpoint: String,
    _process: Process,
    _folder: TempDir,
}

impl Azure {
    pub fn start() -> Self {
        let program = std::env::var_os("EBBSTORE_TEST_AZURITE").unwrap_or("azurite-blob".into());
        let (mut command, folder) = (Command::new(program), tempfile::tempdir().unwrap());
        command.args(["--blobHost", "127.0.0.1", "--blobPort", "0", "--inMemoryPersistence"]);
        command.args(["--disableTelemetry", "--silent"]).current_dir(&folder);
        command.env("AZURITE_ACCOUNTS", format!("{ACCOUNT}:{KEY}")).stdout(Stdio::piped());
        let mut process = Process(command.spawn().expect("this needs Azurite: run .ci/engines"));
        let mut lines = BufReader::new(process.0.stdout.as_mut().unwrap()).lines();
        let address =
            lines.find_map(|line| Some(line.ok()?.split_once("listens on ")?.1.to_owned()));
        let endpoint = format!("{}/{ACCOUNT}", address.unwrap());
        assert!(endpoint.starts_with("http://127.0.0.1:"), "{endpoint}");
        create_container(&endpoint);
        Self { endpoint, _process: process, _folder: folder }
    }

    pub fn settings(&self) -> [(&'static str, &str); 4] {
        [
            ("AZURE_STORAGE_ENDPOINT", &self.endpoint),
            ("AZURE_ALLOW_HTTP", "true"),
            ("AZURE_STORAGE_ACCOUNT_NAME", ACCOUNT),
            ("AZURE_STORAGE_ACCOUNT_KEY", KEY),
        ]
    }

    /// A new client, as another machine would have.
    pub fn location(&self) -> Location {
        let set = |options: ObjectOptions, (name, value)| options.set(name, value);
        let options = self.settings().into_iter().fold(ObjectOptions::default(), set);
        Location::storage(options.open(URL).unwrap())
    }
}

fn create_container(endpoint: &str) {
    let mut request = HttpRequest::new(HttpRequestBody::empty());
    *request.method_mut() = "PUT".parse().unwrap();
    *request.uri_mut() = format!("{endpoint}/container?restype=container").parse().unwrap();
    let key = AzureCredential::AccessKey(AzureAccessKey::try_new(KEY).unwrap());
    AzureAuthorizer::new(&key, ACCOUNT).authorize(&mut request);
    let client = ReqwestConnector::default().connect(&ClientOptions::new().with_allow_http(true));
    let answer = tokio::runtime::Runtime::new().unwrap().block_on(client.unwrap().execute(request));
    assert_eq!(answer.unwrap().status(), 201);
}
