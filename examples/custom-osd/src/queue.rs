//! A queue in an object's omap. Each item goes to exactly one of the clients that pop at the same time.

use spirula_cls::{Bytes, Errno, Error, Object, OrAbsent, Raw, Registry, Signature, Wire};

/// Returns the item's number.
pub const PUSH: Signature<Raw, u64> = Signature::new("queue", "push");
pub const POP: Signature<(), Option<Bytes>> = Signature::new("queue", "pop");
pub const PEEK: Signature<(), Option<Bytes>> = Signature::new("queue", "peek");

/// Well within what a method that writes may return, so that every item can be popped.
const MAX_ITEM: usize = 4096;

pub fn register(registry: &mut Registry) {
    registry
        .writer(PUSH, push)
        .writer(POP, pop)
        .reader(PEEK, |object, ()| Ok(first(object)?.map(|(_, item)| item)));
}

fn push(object: &mut Object, Raw(item): Raw) -> Result<u64, Error> {
    if item.len() > MAX_ITEM {
        return Err(Error::new(Errno::E2BIG, format!("an item can have {MAX_ITEM} bytes")));
    }
    let number: u64 = object.xattr_as("next").or_absent()?.flatten().unwrap_or(0);
    object.omap_set(format!("{number:016x}"), item)?;
    object.set_xattr("next", (number + 1).encode())?;
    Ok(number)
}

fn pop(object: &mut Object, (): ()) -> Result<Option<Bytes>, Error> {
    let Some((key, item)) = first(object)? else { return Ok(None) };
    object.omap_remove(key)?;
    Ok(Some(item))
}

fn first(object: &mut Object) -> Result<Option<(Bytes, Bytes)>, Error> {
    Ok(object.omap_page("", "", 1)?.entries.pop())
}

#[cfg(test)]
mod tests {
    use spirula_cls::MemoryHost;

    use super::*;

    #[test]
    fn items_leave_in_the_order_that_they_came() {
        let (mut registry, mut host) = (Registry::default(), MemoryHost::default());
        register(&mut registry);
        assert_eq!(host.call(&registry, PUSH, Raw("a".into())), Ok(0));
        assert_eq!(host.call(&registry, PUSH, Raw("b".into())), Ok(1));
        assert_eq!(host.call(&registry, POP, ()), Ok(Some("a".into())));
        assert_eq!(host.call(&registry, PEEK, ()), Ok(Some("b".into())));
    }
}
