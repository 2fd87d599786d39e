/*
 * The asynchronous switch.
 *
 * An interrupt can land between any two instructions, so every register is live, and so are the
 * 128 bytes below the stack pointer. Whoever delivers it (the kernel module, or the signal
 * handler) closes the thread's gate, steps over that red zone, pushes the interrupted
 * instruction pointer and enters here:
 *
 *          | interrupted frame | <- the interrupted rsp
 *          | red zone, 128     |
 *          | interrupted rip   | <- rsp on entry
 *          | flags             |
 *          | 11 registers      | <- rbp
 *          | padding to 64     |
 *          | XSAVE area        | <- rsp at the call of the hook
 *
 * The hook is an ordinary function, so it keeps r12 to r15 itself. It may switch to another
 * stack and come back much later. It returns the address of the gate, which is reopened only
 * once the XSAVE area is off the stack. An interrupt in the few instructions that follow has
 * its rip inside the trampoline, and the hook never switches for such a one: switches do not nest.
 */
        .intel_syntax noprefix

        .bss
        .p2align 3
        .globl tickwarp_setup
        .hidden tickwarp_setup
tickwarp_setup:                         /* `Setup` in mod.rs */
hook:       .quad 0
area_size:  .quad 0
components: .quad 0
compacted:  .quad 0
usual_mxcsr: .long 0
usual_x87:  .long 0

        .text
        .globl tickwarp_trampoline, tickwarp_trampoline_end
        .type tickwarp_trampoline, @function
        .p2align 5
tickwarp_trampoline:
        .cfi_startproc
        .cfi_undefined rip
        pushfq
.irp    register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11, rbx, rbp
        push \register
.endr
        cld
        mov rbp, rsp
        sub rsp, [rip + area_size]
        and rsp, -64

        /* XRSTOR faults on stray bits in the parts of the header that XSAVE does not write. */
        xor eax, eax
.irp    offset, 512, 520, 528, 536, 544, 552, 560, 568
        mov [rsp + \offset], rax
.endr
        mov eax, [rip + components]
        mov edx, [rip + components + 4]
        cmp qword ptr [rip + compacted], 0
        je 1f
        xsavec64 [rsp]
        jmp 2f
1:      xsave64 [rsp]

        /* Whatever runs next expects the floating-point state of a function entry. */
2:      fninit
        fldcw [rip + usual_x87]
        ldmxcsr [rip + usual_mxcsr]
        test al, 4
        jz 3f
        vzeroupper

3:      mov rdi, [rbp + 96]
        call [rip + hook]
        mov rbx, rax

        mov eax, [rip + components]
        mov edx, [rip + components + 4]
        xrstor64 [rsp]
        mov rsp, rbp
        mov dword ptr [rbx], 1
.irp    register, rbp, rbx, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
        pop \register
.endr
        popfq
        ret 128
tickwarp_trampoline_end:
        .cfi_endproc
        .size tickwarp_trampoline, . - tickwarp_trampoline

        .section .note.GNU-stack, "", @progbits
