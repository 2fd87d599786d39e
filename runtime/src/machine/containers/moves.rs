//! Moving events out of containers as plain bytes.

/// `Vec::pop` for a vector that is not empty.
///
/// An `Option` of an enum is tested by the enum's tag. The compiler then copies the tag apart from the rest, which it
/// moves in overlapping pieces, and each further move stalls on store forwarding.
#[inline(always)]
pub(crate) fn take_last<T>(items: &mut Vec<T>) -> T {
    assert!(!items.is_empty());
    // SAFETY: the item is initialised, and the vector no longer has it.
    unsafe {
        items.set_len(items.len() - 1);
        items.as_ptr().add(items.len()).read()
    }
}
