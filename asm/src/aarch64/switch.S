/*
 * The voluntary switch, which works as that of x86-64 does.
 *
 * Whoever leaves a stack does so by a function call, so only the callee-saved registers are live:
 *
 *          | d8 .. d15      |
 *          | x29, x30       |    x30 is the return address
 *          | x19 .. x28     | <- the stored stack pointer
 *
 * Of the SVE registers a call keeps only d8 to d15, the low parts of z8 to z15.
 */
        .text

.macro  callee_registers operation
        \operation x19, x20, [sp, #0]
        \operation x21, x22, [sp, #16]
        \operation x23, x24, [sp, #32]
        \operation x25, x26, [sp, #48]
        \operation x27, x28, [sp, #64]
        \operation x29, x30, [sp, #80]
        \operation d8, d9, [sp, #96]
        \operation d10, d11, [sp, #112]
        \operation d12, d13, [sp, #128]
        \operation d14, d15, [sp, #144]
.endm

.macro  store_this_stack slot
        sub sp, sp, #160
        callee_registers stp
        mov x9, sp
        str x9, [\slot]
.endm

.macro  return_on_this_stack
        callee_registers ldp
        add sp, sp, #160
        ret
.endm

/* x0: argument, x1: function, x2: top of the new stack, x3: slot for the old stack */
        .globl tickwarp_call
        .type tickwarp_call, %function
        .p2align 5
tickwarp_call:
        .cfi_startproc
        .cfi_undefined x30              /* backtraces end here */
        store_this_stack x3
        mov x19, x3
        mov x29, xzr
        mov sp, x2
        blr x1
        ldr x9, [x19]
        mov sp, x9
        return_on_this_stack
        .cfi_endproc
        .size tickwarp_call, . - tickwarp_call

/* x0: slot for the old stack, x1: a stored stack pointer */
        .globl tickwarp_switch, tickwarp_land
        .type tickwarp_switch, %function
        .p2align 5
tickwarp_switch:
        .cfi_startproc
        .cfi_undefined x30
        store_this_stack x0
        mov sp, x1
tickwarp_land:
        return_on_this_stack
        .cfi_endproc
        .size tickwarp_switch, . - tickwarp_switch

/* chkfeat (hint 40) clears bit 0 of x16 if the guarded control stack is on, and is otherwise a nop. */
        .globl tickwarp_shadow_stack
        .type tickwarp_shadow_stack, %function
tickwarp_shadow_stack:
        mov x16, #1
        hint #40
        eor x0, x16, #1
        ret
        .size tickwarp_shadow_stack, . - tickwarp_shadow_stack

        .section .note.GNU-stack, "", %progbits
