//! Turning a client's errors into ours, without the credentials that they may quote.

use object_store::Error as ClientError;

use crate::error::{Error, ErrorKind};

/// Shorter values are words such as `true`; hiding those would only garble the message.
const LEAST_SECRET_BYTES: usize = 6;

/// The values of those settings that may be credentials.
#[derive(Default)]
pub(super) struct Secrets(Vec<String>);

impl Secrets {
    pub fn among(settings: &[(String, String)]) -> Self {
        let is_secret = |(name, value): &&(String, String)| {
            value.len() >= LEAST_SECRET_BYTES
                && ["key", "secret", "token"].iter().any(|word| name.contains(word))
        };
        Self(settings.iter().filter(is_secret).map(|(_, value)| value.clone()).collect())
    }

    pub fn explain(&self, error: &ClientError) -> Error {
        let kind = match error {
            ClientError::NotFound { .. } => {
                let is_bucket = error.to_string().contains("NoSuchBucket");
                let what = if is_bucket { "bucket" } else { "object" };
                return Error::new(ErrorKind::NotFound, format!("there is no such {what}"));
            }
            ClientError::AlreadyExists { .. } => {
                return Error::new(ErrorKind::AlreadyExists, "the object exists already");
            }
            ClientError::InvalidPath { .. } => ErrorKind::InvalidInput,
            ClientError::NotSupported { .. } | ClientError::NotImplemented { .. } => {
                ErrorKind::Unsupported
            }
            _ => ErrorKind::Io,
        };
        let mut text = error.to_string();
        // The client says only "error sending request"; the reason lies deepest.
        let causes = std::iter::successors(std::error::Error::source(error), |e| e.source());
        if let Some(reason) = causes.last().map(ToString::to_string).filter(|r| !text.contains(r)) {
            text = format!("{text}: {reason}");
        }
        Error::new(kind, self.scrub(&text))
    }

    fn scrub(&self, text: &str) -> String {
        let text =
            self.0.iter().fold(without_answer(text), |text, secret| text.replace(secret, "***"));
        text.split(' ').map(bare_url).collect::<Vec<_>>().join(" ")
    }
}

/// Keeps only the error code of a server's answer. S3 quotes the key id and the session token of a
/// request that it refuses, and those may have come from a provider that we cannot see into.
fn without_answer(text: &str) -> String {
    let after = |marker: &str| text.find(marker).map(|at| at + marker.len());
    let status_end = after("status code: ").and_then(|at| Some(at + text.get(at..)?.find(':')?));
    let Some((kept, answer)) = status_end.or(after("error response")).map(|at| text.split_at(at))
    else {
        return text.to_owned();
    };
    let code = answer.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>"));
    code.map_or_else(|| kept.to_owned(), |(code, _)| format!("{kept} ({code})"))
}

/// A word, less its user, password and query if it is a URL.
fn bare_url(word: &str) -> String {
    let Some((scheme, rest)) = word.split_once("://") else { return word.to_owned() };
    let rest = rest.split('?').next().unwrap_or_default();
    format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_lose_secrets_answers_and_the_private_parts_of_urls() {
        let settings = [("aws_session_token", "t0ken-value"), ("aws_region", "eu-north-1")];
        let secrets = Secrets::among(&settings.map(|(name, value)| (name.into(), value.into())));
        assert_eq!(secrets.scrub("bad t0ken-value in eu-north-1"), "bad *** in eu-north-1");
        assert_eq!(
            secrets.scrub("GET https://me:pw@host/a?sig=abc failed"),
            "GET https://host/a failed"
        );
        assert_eq!(
            secrets.scrub("status code: 403 Forbidden: <Code>Denied</Code><KeyId>AKIA1</KeyId>"),
            "status code: 403 Forbidden (Denied)"
        );
        assert_eq!(secrets.scrub("status code: 400 Bad: key AKIA1"), "status code: 400 Bad");
    }
}
