//! The tutorial cannot drift from the example that it builds.

#[test]
fn the_tutorials_rust_blocks_add_up_to_the_bank_example() {
    let tutorial =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/tutorial.md")).unwrap();
    let blocks: Vec<&str> =
        tutorial.split("```rust\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect();
    assert_eq!(blocks.join("\n"), include_str!("../examples/bank.rs"));
}

#[test]
fn each_rust_block_on_modelling_is_part_of_the_helpdesk_example() {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/modelling.md")).unwrap();
    let unindented = |text: &str| text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    let example = unindented(include_str!("../examples/helpdesk.rs"));
    let blocks: Vec<&str> =
        page.split("```rust\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect();
    assert!(blocks.len() > 5);
    for block in blocks {
        assert!(example.contains(&unindented(block)), "{block}");
    }
}
