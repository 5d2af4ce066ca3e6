//! Keeps the collector away from the blobs that a transfer is using.

use spirula_s3_class::index;
use spirula_s3_class::records::BlobId;
use tokio_util::task::AbortOnDropHandle;

use super::Shard;

/// Renews the grace of some blobs until it is dropped, or its process ends. A transfer that is over quickly costs no
/// request.
pub(super) struct Lease {
    _renewal: AbortOnDropHandle<()>,
}

impl Lease {
    pub fn new(shard: Shard, blobs: Vec<BlobId>) -> Self {
        let renewal = async move {
            loop {
                tokio::time::sleep(shard.bucket.identity.grace / 4).await;
                if let Err(error) = shard.call_for_blobs(&index::HOLD, &blobs).await {
                    let name = &shard.bucket.name;
                    tracing::warn!(
                        "cannot keep a transfer's data in the bucket {name:?} from collection: {error}"
                    );
                }
            }
        };
        Self { _renewal: AbortOnDropHandle::new(tokio::spawn(renewal)) }
    }
}
