//! The job that does each kind of work, given all that it needs: a coroutine can borrow nothing from its PG.

use spirula_ops::Target;
use spirula_store::StoreError;

use super::examiner;
use super::jobs::Outcome;
use super::members::Members;
use super::queues::Asked;
use crate::context::Context;
use crate::driver::Scrub;
use crate::exec::{self, Invocation, Job, PushLimits, Scene};

pub(crate) fn serve(
    cx: &mut Context,
    members: &Members,
    scene: Scene,
    asked: &Asked,
) -> Option<Job<Outcome>> {
    let Target::Object(request) = &asked.request.target else { return None };
    let call = Invocation {
        request: request.clone(),
        client: asked.request.id.client,
        writes: asked.writes,
        allowance: cx.env.known_space.allowance(members.all.keys().map(|at| at.osd)),
        map: cx.env.map().clone(),
        pool: cx.pool.clone(),
        classes: cx.env.classes.clone(),
        now: cx.env.now.wall,
        large_omap_keys: cx.env.options.large_omap_keys,
    };
    Some(Job::new(&mut cx.env.stacks, scene, |shards| {
        exec::serve(shards, call).map(|served| Outcome::Served(Box::new(served))).into()
    }))
}

/// On a last try, an object that no member misses is read through, to see whether it is still unfound.
pub(crate) fn rebuild(
    cx: &mut Context,
    members: &Members,
    scene: Scene,
    is_last_try: bool,
) -> Result<Job<Outcome>, StoreError> {
    let (need, targets) = (cx.own.stored.summary(&scene.object)?, members.lacking(&scene.object));
    let limits = PushLimits { bytes: cx.env.options.push_bytes, keys: cx.env.options.push_keys };
    let only_unreadable = targets.is_empty() && is_last_try;
    Ok(Job::new(&mut cx.env.stacks, scene, move |shards| {
        let to = targets.iter().map(|(at, _)| *at).collect();
        let readable = if only_unreadable { exec::read_through(shards, limits) } else { Ok(()) };
        let pushed = readable.and_then(|()| exec::rebuild(shards, need, &targets, limits));
        pushed.map(|bytes| Outcome::Pushed { to, bytes }).into()
    }))
}

pub(crate) fn examine(cx: &mut Context, members: &Members, scene: Scene, scrub: Scrub) -> Job<Outcome> {
    let brief = examiner::brief(cx, members, &scene.object, scrub);
    Job::new(&mut cx.env.stacks, scene, move |shards| {
        Outcome::Examined(Box::new(exec::examine(shards, &brief)))
    })
}
