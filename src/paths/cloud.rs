//! The object stores that are built in: S3, Google Cloud, Azure and HTTP.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::{Result, plan_err};
use datafusion_cli::object_storage::{
    AwsOptions, get_cos_object_store_builder, get_oss_object_store_builder,
    get_s3_object_store_builder,
};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, resolve_bucket_region};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::http::HttpBuilder;
use object_store::{ClientConfigKey, ClientOptions, ObjectStore};
use url::Url;

/// Options by `object_store`'s keys, in lower case.
pub type Options = BTreeMap<String, String>;

const AZURE: [&str; 5] = ["az", "azure", "adl", "abfs", "abfss"];
const OTHERS: [&str; 8] = ["s3", "s3a", "oss", "cos", "gs", "gcs", "http", "https"];

pub fn is_built_in(scheme: &str) -> bool {
    AZURE.contains(&scheme) || OTHERS.contains(&scheme)
}

/// DataFusion tells stores apart by their hosts, and would take two containers of one Azure account
/// for the same. So `abfss://container@account.dfs…` becomes `abfss://container.account.dfs…`.
pub fn with_container_in_host(mut url: Url) -> Url {
    if AZURE.contains(&url.scheme()) && !url.username().is_empty() {
        let host = format!("{}.{}", url.username(), url.host_str().unwrap_or_default());
        _ = (url.set_username(""), url.set_host(Some(&host)));
    }
    url
}

/// A client that gives up at once on a server which has never answered it. That is far more often
/// a wrong address than a passing fault, and ten tries would take up to minutes.
#[derive(Debug)]
struct Impatient {
    client: HttpClient,
    has_answered: AtomicBool,
}

#[async_trait::async_trait]
impl HttpService for Impatient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let server = request.uri().host().unwrap_or_default().to_owned();
        let answer = self.client.execute(request).await;
        let has_answered = self.has_answered.fetch_or(answer.is_ok(), Ordering::Relaxed);
        answer.map_err(|cause| {
            if has_answered
                || !matches!(cause.kind(), HttpErrorKind::Connect | HttpErrorKind::Timeout)
            {
                return cause;
            }
            let causes =
                std::iter::successors(Some(&cause as &dyn std::error::Error), |own| own.source());
            let root = causes.last().map(ToString::to_string).unwrap_or_default();
            let cause = std::io::Error::other(format!("cannot reach {server}: {root}"));
            HttpError::new(HttpErrorKind::Unknown, cause)
        })
    }
}

#[derive(Debug)]
struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Impatient { client, has_answered: false.into() }))
    }
}

/// Refuses an option that no store has. One of another store's is fine, since a session's options
/// serve all of its paths.
pub fn check(options: &Options) -> Result<()> {
    for (key, value) in options {
        if !is_known(key) {
            return plan_err!(
                "storage_options has the key '{key}', which no store knows. It takes object_store's keys, such as region, endpoint, access_key_id, secret_access_key and skip_signature"
            );
        }
        // `object_store` panics on a header that has one.
        if value.contains(char::is_control) && !value.trim_start().starts_with(['{', '-']) {
            return plan_err!(
                "the value of '{key}' in storage_options has a line break or another control character"
            );
        }
    }
    Ok(())
}

pub fn is_known(key: &str) -> bool {
    AmazonS3ConfigKey::from_str(key).is_ok()
        || GoogleConfigKey::from_str(key).is_ok()
        || AzureConfigKey::from_str(key).is_ok()
}

/// `builder` with those of the options that are keys of its kind.
fn configured<B, K: FromStr>(builder: B, options: &Options, set: fn(B, K, String) -> B) -> B {
    let own = options.iter().filter_map(|(key, value)| Some((key.parse().ok()?, value.clone())));
    own.fold(builder, |builder, (key, value)| set(builder, key, value))
}

/// AWS's own library finds profiles, single sign-on and instance roles, but may ask the network
/// for them. So it is left out where the options or the environment say enough.
async fn s3(url: &Url, options: &Options) -> Result<AmazonS3Builder> {
    use AmazonS3ConfigKey::{AccessKeyId, Endpoint, Region, S3Endpoint, SkipSignature, Token};
    let (set, bucket) = (AmazonS3Builder::with_config, url.host_str().unwrap_or_default());
    let given = configured(AmazonS3Builder::new(), options, set);
    let mut builder = AmazonS3Builder::from_env();
    // The environment's token belongs to the environment's keys.
    if given.get_config_value(&AccessKeyId).is_some() && builder.get_config_value(&Token).is_some()
    {
        let others =
            std::env::vars().filter(|(key, _)| key.starts_with("AWS_") && !key.ends_with("TOKEN"));
        builder = configured(
            AmazonS3Builder::new(),
            &others.map(|(key, value)| (key.to_lowercase(), value)).collect(),
            set,
        );
    }
    // This key outranks the plain one, even where it comes from the environment.
    let endpoint_of = |own: &AmazonS3Builder| {
        own.get_config_value(&S3Endpoint).or(own.get_config_value(&Endpoint))
    };
    let endpoint = endpoint_of(&given).or(endpoint_of(&builder));
    let builder = configured(builder, options, set).with_bucket_name(bucket);
    let has_keys = |own: &AmazonS3Builder| {
        own.get_config_value(&AccessKeyId).is_some()
            || own
                .get_config_value(&SkipSignature)
                .is_some_and(|skips| skips.eq_ignore_ascii_case("true"))
    };
    let region = builder.get_config_value(&Region);
    let builder = match url.scheme() {
        "oss" => {
            configured(get_oss_object_store_builder(url, &AwsOptions::default())?, options, set)
        }
        "cos" => {
            configured(get_cos_object_store_builder(url, &AwsOptions::default())?, options, set)
        }
        _ if has_keys(&builder) && (region.is_some() || endpoint.is_some()) => builder,
        _ if has_keys(&given) => {
            builder.with_region(resolve_bucket_region(bucket, &ClientOptions::new()).await?)
        }
        _ => {
            // Only AWS can tell a bucket's region, and it need not hear of another server's.
            let region = region.or_else(|| endpoint.as_ref().map(|_| "us-east-1".into()));
            let found = AwsOptions { region, ..AwsOptions::default() };
            configured(get_s3_object_store_builder(url, &found, false).await?, options, set)
        }
    };
    let builder =
        endpoint.iter().fold(builder, |own, endpoint| own.with_config(S3Endpoint, endpoint));
    let is_plain = endpoint.is_some_and(|own| own.starts_with("http://"));
    let is_settled = options.keys().any(|key| key.ends_with("allow_http"))
        || std::env::var_os("AWS_ALLOW_HTTP").is_some();
    Ok(if is_plain && !is_settled { builder.with_allow_http(true) } else { builder })
}

/// The store of a URL that [`is_built_in`]. What the options leave out comes from the environment.
pub async fn store_of(url: &Url, options: &Options) -> Result<Arc<dyn ObjectStore>> {
    let host = url.host_str().unwrap_or_default();
    Ok(match url.scheme() {
        "http" | "https" => {
            let client = ClientOptions::new().with_allow_http(true);
            let client =
                configured::<_, ClientConfigKey>(client, options, ClientOptions::with_config);
            let builder =
                HttpBuilder::new().with_client_options(client).with_http_connector(Connector);
            Arc::new(builder.with_url(url.origin().ascii_serialization()).build()?)
        }
        "gs" | "gcs" => {
            let builder = GoogleCloudStorageBuilder::from_env().with_bucket_name(host);
            let builder = configured(builder, options, GoogleCloudStorageBuilder::with_config);
            Arc::new(builder.with_http_connector(Connector).build()?)
        }
        scheme if AZURE.contains(&scheme) => {
            let url = format!("{scheme}://{}", host.replacen('.', "@", 1));
            let builder = configured(
                MicrosoftAzureBuilder::from_env(),
                options,
                MicrosoftAzureBuilder::with_config,
            );
            Arc::new(builder.with_url(url).with_http_connector(Connector).build()?)
        }
        _ => Arc::new(s3(url, options).await?.with_http_connector(Connector).build()?),
    })
}
