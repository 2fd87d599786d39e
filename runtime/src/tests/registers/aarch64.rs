//! The registers of ARM64.

use std::arch::{asm, is_aarch64_feature_detected};

use nix::errno::Errno;

/// What a preempting event might do to the machine.
pub fn trample() {
    Errno::EDOM.set();
    let control: u64;
    // SAFETY: the blocks declare what they change.
    unsafe {
        asm!(
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            r"movi v\n\().16b, #0xff",
            ".endr",
            "msr fpsr, xzr",
            "mrs x0, fpcr",
            out("x0") control,
            clobber_abi("C"),
        );
        if is_aarch64_feature_detected!("sve") {
            asm!(
                ".arch_extension sve",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
                r"pfalse p\n\().b",
                ".endr",
                "setffr",
                clobber_abi("C"),
            );
        }
    }
    assert_eq!(control, 0, "a preempting event inherited a rounding mode");
}

/// Offsets in bytes: x0 to x30 at 0, the flags at 248, FPCR at 256, FPSR at 264, the predicates and
/// FFR at 512, and the vectors at 2048.
type Image = [u64; 1280];

/// Loads `$before`, spins with instructions that change no flag, and stores `$after`. x17 counts.
macro_rules! hold {
    ($before:expr, $after:expr, $has_sve:literal) => {
        asm!(
            ".arch_extension sve",
            "stp x19, x29, [sp, #-32]!", "stp x18, x1, [sp, #16]",
            "mov x17, x0", "add x2, x0, #512", "add x3, x0, #2048",
            concat!(".if ", $has_sve), "ldr p0, [x2, #16, mul vl]", "wrffr p0.b",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", r"ldr p\n, [x2, #\n, mul vl]", ".endr", ".endif",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            concat!(".if ", $has_sve), r"ldr z\n, [x3, #\n, mul vl]", ".else", r"ldr q\n, [x3, #16 * \n]", ".endif",
            ".endr",
            "ldp x2, x3, [x17, #248]", "msr nzcv, x2", "msr fpcr, x3", "ldr x2, [x17, #264]", "msr fpsr, x2",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,18,19,20,21,22,23,24,25,26,27,28,29,30",
            r"ldr x\n, [x17, #8 * \n]", ".endr",
            "mov x17, #60000", "2:", "sub x17, x17, #1", "cbnz x17, 2b",
            "ldr x17, [sp, #24]",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,18,19,20,21,22,23,24,25,26,27,28,29,30",
            r"str x\n, [x17, #8 * \n]", ".endr",
            "mrs x2, nzcv", "mrs x3, fpcr", "stp x2, x3, [x17, #248]", "mrs x2, fpsr", "str x2, [x17, #264]",
            "add x2, x17, #512", "add x3, x17, #2048",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            concat!(".if ", $has_sve), r"str z\n, [x3, #\n, mul vl]", ".else", r"str q\n, [x3, #16 * \n]", ".endif",
            ".endr",
            concat!(".if ", $has_sve),
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", r"str p\n, [x2, #\n, mul vl]", ".endr",
            "rdffr p0.b", "str p0, [x2, #16, mul vl]", ".endif",
            "msr fpcr, xzr", "ldr x18, [sp, #16]", "ldp x19, x29, [sp], #32",
            in("x0") $before.as_ptr(), in("x1") $after.as_mut_ptr(),
            out("x20") _, out("x21") _, out("x22") _, out("x23") _, out("x24") _, out("x25") _, out("x26") _,
            out("x27") _, out("x28") _, clobber_abi("C"),
        )
    };
}

pub fn hold_and_compare(round: u64) {
    let mut before: Image =
        std::array::from_fn(|word| (word as u64 + round).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    (before[31], before[32], before[33]) = ((round % 16) << 28, (round % 4) << 22, round % 32);
    let mut predicate_bytes: usize = 0;
    if is_aarch64_feature_detected!("sve") {
        // SAFETY: this only reads the width of a predicate.
        unsafe { asm!(".arch_extension sve", "cntd {}", out(reg) predicate_bytes) };
    }
    // FFR holds only a run of ones from its start.
    before[64 + 2 * predicate_bytes..256].fill(0);
    before[64 + 2 * predicate_bytes] = 7;
    // Words that are not stored keep their value; those that are must be brought back by the registers.
    let mut after = before;
    after[..17].fill(0);
    after[18..34].fill(0);
    after[256..320].fill(0);
    Errno::EXDEV.set();
    // SAFETY: the code reads `before`, writes `after`, and restores or declares all else that it changes.
    unsafe { if predicate_bytes > 0 { hold!(before, after, "1") } else { hold!(before, after, "0") } }
    assert_eq!(Errno::last(), Errno::EXDEV);
    assert_eq!(
        before.iter().zip(&after).position(|(before, after)| before != after),
        None,
        "this word changed"
    );
}
