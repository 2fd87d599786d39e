/*
 * The voluntary switch.
 *
 * Whoever leaves a stack does so by a function call, so only the six callee-saved registers are
 * live. They are pushed, and the stack pointer is stored in a slot that the caller names:
 *
 *          | return address |
 *          | rbp rbx        |
 *          | r12 .. r15     | <- the stored stack pointer
 *
 * tickwarp_call runs a function on another stack. If that function never switches away, every
 * call meets its own return and the return predictor stays in step: an event that nobody
 * preempts pays for twelve pushes and pops and nothing else.
 *
 * Both functions leave the same frame, so a function that was suspended and resumed can end
 * normally. tickwarp_call then reads its slot again, finds the frame of the tickwarp_switch
 * that resumed the function, and returns from that.
 */
        .intel_syntax noprefix
        .text

.macro  save_callee_registers
.irp    register, rbp, rbx, r12, r13, r14, r15
        push \register
.endr
.endm

.macro  restore_callee_registers
.irp    register, r15, r14, r13, r12, rbx, rbp
        pop \register
.endr
.endm

/* rdi: argument, rsi: function, rdx: top of the new stack, rcx: slot for the old stack */
        .globl tickwarp_call
        .type tickwarp_call, @function
        .p2align 5
tickwarp_call:
        .cfi_startproc
        .cfi_undefined rip              /* backtraces end here */
        save_callee_registers
        mov [rcx], rsp
        mov rbx, rcx
        mov rsp, rdx
        call rsi
        mov rsp, [rbx]
        restore_callee_registers
        ret
        .cfi_endproc
        .size tickwarp_call, . - tickwarp_call

/* rdi: slot for the old stack, rsi: a stored stack pointer */
        .globl tickwarp_switch, tickwarp_land
        .type tickwarp_switch, @function
        .p2align 5
tickwarp_switch:
        .cfi_startproc
        .cfi_undefined rip
        save_callee_registers
        mov [rdi], rsp
        mov rsp, rsi
tickwarp_land:
        restore_callee_registers
        ret
        .cfi_endproc
        .size tickwarp_switch, . - tickwarp_switch

/* rdssp leaves its operand alone unless a shadow stack is active. */
        .globl tickwarp_shadow_stack
        .type tickwarp_shadow_stack, @function
tickwarp_shadow_stack:
        xor eax, eax
        rdsspq rax
        ret
        .size tickwarp_shadow_stack, . - tickwarp_shadow_stack

        .section .note.GNU-stack, "", @progbits
