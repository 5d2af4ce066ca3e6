//! The metrics and the status page. Nothing here changes the cluster.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use serde_json::{Value, json};
use spirula_commands::{Df, MgrQuery, OsdDf};
use spirula_view::{ClusterView, health, state_name};
use tokio::net::TcpListener;

use crate::disruptions::DisruptionController;
use crate::manager::{Manager, Unavailable};
use crate::metrics;

/// The page loads nothing from elsewhere, and runs no script that a name could smuggle in.
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";

pub async fn serve(
    listener: Option<TcpListener>,
    manager: Arc<Manager>,
    disruptions: Arc<DisruptionController>,
) -> std::io::Result<()> {
    let Some(listener) = listener else { return std::future::pending().await };
    let router = Router::new()
        .route("/", get(page))
        .route("/page.css", get(async || asset("text/css", include_str!("page/page.css"))))
        .route("/page.js", get(async || asset("text/javascript", include_str!("page/page.js"))))
        .route("/state.json", get(move |manager| state(manager, disruptions.clone())))
        .route("/metrics", get(scrape))
        // The base URL ends in a slash, and scripts often add one of their own.
        .route("//metrics", get(scrape));
    axum::serve(listener, router.with_state(manager)).await
}

fn asset(kind: &str, body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, format!("{kind}; charset=utf-8")),
        (header::CONTENT_SECURITY_POLICY, POLICY.to_owned()),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
        (header::CACHE_CONTROL, "no-store".to_owned()),
    ];
    (headers, body).into_response()
}

fn unavailable(why: &Unavailable) -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, why.to_string()).into_response()
}

async fn page(State(manager): State<Arc<Manager>>) -> Response {
    match manager.active_elsewhere().and_then(|active| active.services.get("dashboard").cloned()) {
        Some(url) if header::HeaderValue::try_from(&url).is_ok() => Redirect::temporary(&url).into_response(),
        _ => asset("text/html", include_str!("page/index.html")),
    }
}

async fn scrape(State(manager): State<Arc<Manager>>) -> Response {
    let text = match manager.view().await {
        Ok(view) => metrics::render(&view, &manager.with_traffic(|traffic| traffic.pools().clone())),
        // Prometheus scrapes every manager, and must not count the cluster twice.
        Err(Unavailable::Standby) => String::new(),
        Err(why) => return unavailable(&why),
    };
    asset("text/plain; version=0.0.4", text)
}

async fn state(State(manager): State<Arc<Manager>>, disruptions: Arc<DisruptionController>) -> Response {
    match manager.view().await {
        Ok(view) => {
            let mut state = describe(&view);
            state["history"] = json!(manager.with_traffic(|traffic| traffic.history()));
            state["budgets"] = disruptions.budgets(&view).await.unwrap_or_default();
            asset("application/json", state.to_string())
        }
        Err(why) => unavailable(&why),
    }
}

/// Everything that the page draws.
fn describe(view: &ClusterView) -> Value {
    let answer = |query| view.answer(&query).unwrap_or_default();
    let buckets = view.map.tree.buckets.iter().map(|(name, bucket)| {
        json!({"name": name, "level": bucket.level, "parent": bucket.parent, "flags": bucket.flags})
    });
    let pgs = view.pgs.iter().map(|(id, pg)| {
        json!({"pool": id.pool, "id": id.to_string(), "state": state_name(&pg.state()), "acting": pg.mapping.acting})
    });
    json!({
        "status": view.status(),
        "health": health::to_json(&health::checks(view), true),
        "pools": answer(MgrQuery::Df(Df::default()))["pools"],
        "osds": answer(MgrQuery::OsdDf(OsdDf {}))["nodes"],
        "buckets": Value::from_iter(buckets),
        "pgs": Value::from_iter(pgs),
        "reservations": Value::from_iter(view.osds.iter().map(|(id, osd)| (id.to_string(), osd.reservations.clone()))),
    })
}
