//! The registers of x86-64.

use std::arch::asm;

/// What a preempting event might do to the machine.
pub fn trample() {
    // SAFETY: errno is this thread's, and the block declares what it changes.
    unsafe {
        *libc::__errno_location() = libc::EDOM;
        asm!(
            "fldpi",
            "fstp st(0)",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
            r"pcmpeqd xmm\n, xmm\n",
            ".endr",
            clobber_abi("C")
        );
        if is_x86_feature_detected!("avx512f") {
            asm!(
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                r"vpternlogd zmm\n, zmm\n, zmm\n, 0xff",
                ".endr",
                ".irp n, 0,1,2,3,4,5,6,7",
                r"kxorw k\n, k\n, k\n",
                ".endr",
                clobber_abi("C"),
            );
        }
    }
    let mut mxcsr = 0u32;
    let flags: u64;
    // SAFETY: this only reads the machine's state into the two variables.
    unsafe { asm!("stmxcsr [{}]", "pushfq", "pop {}", in(reg) &mut mxcsr, out(reg) flags) };
    assert_eq!(
        (mxcsr & !0x3f, flags & 1 << 10),
        (0x1f80, 0),
        "a preempting event inherited a rounding mode or the direction flag"
    );
}

/// Offsets in bytes: general registers at 0, flags at 120, the red zone at 128, MXCSR at 256,
/// the top of the x87 stack at 264, the mask registers at 272, and vectors at 512.
type Image = [u64; 320];

/// Loads `$before`, spins with nothing but `loop`, which changes no flag, and stores `$after`.
macro_rules! hold {
    ($before:expr, $after:expr, $mov:literal, $vector:literal, $numbers:literal, $masks:literal) => {
        asm!(
            "push rbx", "push rbp", "push rsi",
            concat!(".irp n, ", $numbers), concat!($mov, " ", $vector, r"\n, [rdi + 512 + 64 * \n]"), ".endr",
            concat!(".if ", $masks), ".irp n, 0,1,2,3,4,5,6,7", r"kmovw k\n, [rdi + 272 + 8 * \n]", ".endr", ".endif",
            "ldmxcsr [rdi + 256]", "fild qword ptr [rdi + 264]",
            "push qword ptr [rdi + 120]", "popfq",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", r"mov rax, [rdi + 128 + 8 * \n]", r"mov [rsp - 128 + 8 * \n], rax", ".endr",
            ".set at, 0",
            ".irp r, rax,rbx,rdx,rsi,rbp,r8,r9,r10,r11,r12,r13,r14,r15,rdi", r"mov \r, [rdi + at]", ".set at, at + 8", ".endr",
            "mov ecx, 20000", "2:", "loop 2b",
            "mov rcx, [rsp]",
            ".set at, 0",
            ".irp r, rax,rbx,rdx,rsi,rbp,r8,r9,r10,r11,r12,r13,r14,r15,rdi", r"mov [rcx + at], \r", ".set at, at + 8", ".endr",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", r"mov rax, [rsp - 128 + 8 * \n]", r"mov [rcx + 128 + 8 * \n], rax", ".endr",
            "pushfq", "pop qword ptr [rcx + 120]", "cld",
            "stmxcsr [rcx + 256]", "fistp qword ptr [rcx + 264]",
            concat!(".if ", $masks), ".irp n, 0,1,2,3,4,5,6,7", r"kmovw [rcx + 272 + 8 * \n], k\n", ".endr", ".endif",
            concat!(".irp n, ", $numbers), concat!($mov, r" [rcx + 512 + 64 * \n], ", $vector, r"\n"), ".endr",
            "mov dword ptr [rsp], 0x1f80", "ldmxcsr [rsp]",
            "pop rsi", "pop rbp", "pop rbx",
            in("rdi") $before.as_ptr(), in("rsi") $after.as_mut_ptr(),
            out("r12") _, out("r13") _, out("r14") _, out("r15") _, clobber_abi("C"),
        )
    };
}

pub fn hold_and_compare(round: u64) {
    const STATUS_AND_DIRECTION: u64 = 0xcd5;
    let mut before: Image =
        std::array::from_fn(|word| (word as u64 + round).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    before[15] = before[15] & STATUS_AND_DIRECTION | 0x202;
    before[32] = 0x1f80 | (round % 4) << 13;
    // Words that are not stored keep their value; those that are must be brought back by the registers.
    let mut after = before;
    after[..14].fill(0);
    after[16..32].fill(0);
    // SAFETY: the code reads `before`, writes `after`, and restores or declares all else that it changes.
    unsafe {
        *libc::__errno_location() = libc::EXDEV;
        if is_x86_feature_detected!("avx512f") {
            hold!(
                before,
                after,
                "vmovdqu64",
                "zmm",
                "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                "1"
            );
        } else if is_x86_feature_detected!("avx") {
            hold!(before, after, "vmovdqu", "ymm", "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "0");
        } else {
            hold!(before, after, "movdqu", "xmm", "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "0");
        }
        assert_eq!(libc::__errno_location().read_volatile(), libc::EXDEV);
    }
    assert_eq!(
        before.iter().zip(&after).position(|(before, after)| before != after),
        None,
        "this word changed"
    );
}
