//! Listing a pool's objects: one at a time, or in ranges between cursors.

use std::collections::VecDeque;
use std::ffi::c_int;
use std::ptr;
use std::sync::Arc;

use parking_lot::Mutex;
use spirula_client::limits::MAX_PAGE_ENTRIES;
use spirula_client::{Cursor, Errno, Error, Namespaces, ObjectId, ObjectPage, Pool, Result};

use crate::guard::{self, count, invalid, status, unsupported};
use crate::ioctx::Io;
use crate::pointers::{Allocation, Array, Data, Handle, Len, Out, OutBuffer};
use crate::session::Session;

const ALL_NAMESPACES: &[u8] = b"\x01";
const END: Cursor = Cursor { pg: u32::MAX, after: None };

/// `rados_object_list_cursor`. Calls that return one through a pointer change the one that is there.
type CursorHandle = Handle<Mutex<Cursor>>;
/// `rados_list_ctx_t`.
type List = Handle<Mutex<Listing>>;

struct Listing {
    session: Arc<Session>,
    pool: Arc<Pool>,
    /// The object that was last returned. It is kept because the program may still be reading its strings.
    current: Option<ObjectId>,
    /// The position just before `current`, as in Ceph, so that seeking here returns that object again.
    position: Cursor,
    page: VecDeque<ObjectId>,
    next_page: Option<Cursor>,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Item {
    name: Part,
    namespace: Part,
    locator: Part,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Part {
    len: usize,
    start: Allocation,
}

impl Listing {
    fn new(io: Io, start: Cursor) -> Result<Self> {
        let context = io.open()?;
        let (session, pool, next_page) = (context.session.clone(), context.pool(), Some(start.clone()));
        Ok(Self { session, pool, current: None, position: start, page: VecDeque::new(), next_page })
    }

    fn seek(&mut self, cursor: Cursor) -> u32 {
        (self.current, self.next_page, self.position) = (None, Some(cursor.clone()), cursor);
        self.page.clear();
        self.position.pg
    }

    /// Returns the next object. If the page is used up, it first fetches up to `ahead` more, unless it has reached
    /// `end`.
    fn advance(&mut self, ahead: usize, end: &Cursor) -> Result<Option<&ObjectId>> {
        self.session.engine.check()?;
        let namespaces =
            if self.pool.namespace == ALL_NAMESPACES { Namespaces::All } else { Namespaces::Own };
        while self.page.is_empty()
            && let Some(cursor) = self.next_page.clone().filter(|cursor| cursor < end)
        {
            let page = self.pool.list_page(namespaces, cursor, ahead.min(MAX_PAGE_ENTRIES) as u32);
            let ObjectPage { objects, next, .. } = self.session.engine.wait(page)?;
            (self.page, self.next_page) = (objects.into(), next);
        }
        let Some(object) = self.page.pop_front() else {
            self.seek(END);
            return Ok(None);
        };
        let start_of_pg = Cursor { after: None, ..self.pool.cursor_after(&object)? };
        let after_previous =
            self.current.as_ref().map(|previous| self.pool.cursor_after(previous)).transpose()?;
        self.position = after_previous.unwrap_or_else(|| self.position.clone()).max(start_of_pg);
        Ok(Some(self.current.insert(object)))
    }
}

fn new_handle(cursor: Cursor) -> CursorHandle {
    Handle::new(Mutex::new(cursor))
}

fn cursor(handle: CursorHandle) -> Result<Cursor> {
    Ok(handle.get()?.lock().clone())
}

fn set_cursor(handle: Option<&CursorHandle>, cursor: Cursor) {
    if let Some(Ok(handle)) = handle.map(CursorHandle::get) {
        *handle.lock() = cursor;
    }
}

#[unsafe(no_mangle)]
extern "C" fn rados_nobjects_list_open(io: Io, list: Out<List>) -> c_int {
    status(|| {
        list.required()?.set(Handle::new(Mutex::new(Listing::new(io, Cursor::default())?)));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_nobjects_list_close(list: List) {
    list.release();
}

#[unsafe(no_mangle)]
extern "C" fn rados_nobjects_list_next(
    list: List,
    name: Out<*const u8>,
    locator: Out<*const u8>,
    namespace: Out<*const u8>,
) -> c_int {
    rados_nobjects_list_next2(list, name, locator, namespace, Out::NOWHERE, Out::NOWHERE, Out::NOWHERE)
}

#[unsafe(no_mangle)]
extern "C" fn rados_nobjects_list_next2(
    list: List,
    name: Out<*const u8>,
    locator: Out<*const u8>,
    namespace: Out<*const u8>,
    name_len: Out<usize>,
    locator_len: Out<usize>,
    namespace_len: Out<usize>,
) -> c_int {
    status(|| {
        let mut listing = list.get()?.lock();
        let object = listing.advance(MAX_PAGE_ENTRIES, &END)?;
        let object = object.ok_or_else(|| Error::new(Errno::ENOENT, "the listing has ended"))?;
        // An `ObjectId` has a NUL after each of its parts, so they serve as C strings without a copy.
        name.set(object.name().as_ptr());
        locator.set(if object.locator().is_empty() { ptr::null() } else { object.locator().as_ptr() });
        namespace.set(object.namespace().as_ptr());
        name_len.set(object.name().len());
        locator_len.set(object.locator().len());
        namespace_len.set(object.namespace().len());
        Ok(())
    })
}

/// A position is the number of a PG.
#[unsafe(no_mangle)]
extern "C" fn rados_nobjects_list_get_pg_hash_position(list: List) -> u32 {
    guard::or(END.pg, || Ok(list.get()?.lock().position.pg))
}

#[unsafe(no_mangle)]
extern "C" fn rados_nobjects_list_seek(list: List, pg: u32) -> u32 {
    guard::or(END.pg, || Ok(list.get()?.lock().seek(Cursor { pg, after: None })))
}

#[unsafe(no_mangle)]
extern "C" fn rados_nobjects_list_seek_cursor(list: List, to: CursorHandle) -> u32 {
    guard::or(END.pg, || Ok(list.get()?.lock().seek(cursor(to)?)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_nobjects_list_get_cursor(list: List, result: Out<CursorHandle>) -> c_int {
    status(|| {
        result.required()?.set(new_handle(list.get()?.lock().position.clone()));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_object_list_begin(_io: Io) -> CursorHandle {
    new_handle(Cursor::default())
}

#[unsafe(no_mangle)]
extern "C" fn rados_object_list_end(_io: Io) -> CursorHandle {
    new_handle(END)
}

#[unsafe(no_mangle)]
extern "C" fn rados_object_list_is_end(_io: Io, at: CursorHandle) -> c_int {
    cursor(at).map_or(1, |cursor| (cursor == END).into())
}

#[unsafe(no_mangle)]
extern "C" fn rados_object_list_cursor_free(_io: Io, at: CursorHandle) {
    at.release();
}

#[unsafe(no_mangle)]
extern "C" fn rados_object_list_cursor_cmp(_io: Io, left: CursorHandle, right: CursorHandle) -> c_int {
    cursor(left).ok().cmp(&cursor(right).ok()) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn rados_object_list(
    io: Io,
    start: CursorHandle,
    end: CursorHandle,
    capacity: Len,
    _filter: Data,
    filter_len: Len,
    results: OutBuffer<Item>,
    next: Option<&CursorHandle>,
) -> c_int {
    count(|| {
        let (results, end) = (results.of(capacity), cursor(end)?);
        match (results.capacity(), filter_len.get()) {
            (0, _) => return Err(invalid("a listing needs room for at least one object")),
            (_, 1..) => return Err(unsupported("a filter in a listing")),
            _ => {}
        }
        let mut listing = Listing::new(io, cursor(start)?)?;
        let (pool, mut objects) = (listing.pool.clone(), Vec::new());
        let reached = loop {
            let Some(object) = listing.advance(results.capacity() - objects.len(), &end)? else { break end };
            let after = pool.cursor_after(object)?;
            if after > end {
                break end;
            }
            objects.push(object.clone());
            if objects.len() == results.capacity() {
                break after;
            }
        };
        let part = |bytes: &[u8]| Part { len: bytes.len(), start: Allocation::of(bytes) };
        let item = |id: &ObjectId| Item {
            name: part(id.name()),
            namespace: part(id.namespace()),
            locator: part(id.locator()),
        };
        let mut items: Vec<_> = objects.iter().map(item).collect();
        // Unused entries are filled in too, since programs free the whole array, however much of it was used.
        items.resize(results.capacity(), Item { name: part(b""), namespace: part(b""), locator: part(b"") });
        results.fill(&items)?;
        set_cursor(next, reached);
        Ok(objects.len())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_object_list_free(count: Len, items: Array<Item>) {
    for item in items.items(count).unwrap_or_default() {
        [item.name, item.namespace, item.locator].iter().for_each(|part| part.start.free());
    }
}

/// Slices are made of whole PGs, so with more slices than PGs some are empty.
#[unsafe(no_mangle)]
extern "C" fn rados_object_list_slice(
    io: Io,
    start: CursorHandle,
    end: CursorHandle,
    index: usize,
    slices: usize,
    slice_start: Option<&CursorHandle>,
    slice_end: Option<&CursorHandle>,
) {
    guard::or((), || {
        let (start, end) = (cursor(start)?, cursor(end)?);
        let pgs = end.pg.min(io.open()?.pool().info()?.pg_num).saturating_sub(start.pg);
        let boundary = |index: usize| match index {
            0 => start.clone(),
            _ if index >= slices => end.clone(),
            _ => {
                let pg = start.pg + (u128::from(pgs) * index as u128 / slices as u128) as u32;
                Cursor { pg, after: None }.max(start.clone())
            }
        };
        set_cursor(slice_start, boundary(index));
        set_cursor(slice_end, boundary(index.saturating_add(1)));
        Ok(())
    });
}
