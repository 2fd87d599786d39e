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
fn each_block_on_modelling_and_of_the_recipes_is_part_of_an_example() {
    let unindented = |text: &str| text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    let rust = [include_str!("../examples/helpdesk.rs"), include_str!("../examples/fleet.rs")].concat();
    let python = include_str!("../examples/fleet/optimise.py");
    for (page, language, examples) in
        [("modelling", "rust", &*rust), ("recipes", "rust", &rust), ("recipes", "python", python)]
    {
        let page =
            std::fs::read_to_string(format!("{}/../docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let start = format!("```{language}\n");
        let blocks: Vec<&str> =
            page.split(&start).skip(1).map(|rest| rest.split_once("```").unwrap().0).collect();
        assert!(blocks.len() > 1);
        for block in blocks {
            assert!(unindented(examples).contains(&unindented(block)), "{block}");
        }
    }
}
