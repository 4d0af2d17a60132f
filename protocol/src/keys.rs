//! S3 access keys, and the WebHDFS tokens that are derived from them. The operator makes both, and nodes check them.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ebb_core::object::KeyPair;
use ring::hmac;

/// What a token signs.
const TOKEN_SUBJECT: &[u8] = b"/webhdfs/v1";

pub fn new_key_pair() -> KeyPair {
    KeyPair {
        id: format!("EBB{}", hex::encode_upper(rand::random::<[u8; 10]>())),
        secret: BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 30]>()),
    }
}

fn signer(key: &KeyPair) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, key.secret.as_bytes())
}

/// The token opens what `key` does, through WebHDFS alone, and has the form of a Hadoop user's name.
pub fn webhdfs_token(key: &KeyPair) -> String {
    format!("ebb.{}.{}", key.id, hex::encode(hmac::sign(&signer(key), TOKEN_SUBJECT)))
}

/// The id of the key that `token` claims to come from, and its proof of that.
pub fn split_webhdfs_token(token: &str) -> Option<(&str, &str)> {
    token.strip_prefix("ebb.")?.rsplit_once('.')
}

pub fn is_webhdfs_proof(key: &KeyPair, proof: &str) -> bool {
    hex::decode(proof).is_ok_and(|tag| hmac::verify(&signer(key), TOKEN_SUBJECT, &tag).is_ok())
}
